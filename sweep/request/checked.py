"""`Request`: what to compute, once its keys have been checked."""

from dataclasses import asdict, dataclass
from typing import Any

from sweep.kernels.model import Model
from sweep.values import ParamValue

from .axes.design import Design
from .axes.fit_draws import FittedNoise
from .axes.forcing import Forcing, stored_value
from .counts.likelihoods import FilterSpec
from .options.adaptive import PrecisionTarget, ThresholdSpec
from .options.derivatives import DerivativesSpec
from .options.timing import stored_timing


@dataclass(frozen=True)
class Request:
    """What to compute, checked and with every default filled in."""

    model: Model
    reference: str  # how the model is loaded again: a built-in name, or "file.py:name"
    params: dict[str, ParamValue]  # the values of the parameters that no axis sets
    design: Design
    replicates: int | None  # of each cell: the maximum with a `target`, and the number at each value in a `search`
    target: PrecisionTarget | None  # if replicates go on until a standard error is reached
    search: ThresholdSpec | None  # if a threshold is searched for
    steps: int
    seed: int
    precision: str
    observe: list[Any]
    quantiles: list[float] | None  # None unless only summaries over replicates are kept
    name: str
    description: str
    figures: dict[str, Any] | None  # None for no figures; empty for the default one
    searched: tuple[str, ...] = ()  # parameters whose values a threshold search or a fit gives with each list of runs
    derivatives: DerivativesSpec | None = None
    filtering: FilterSpec | None = None
    fitted_noise: FittedNoise | None = None  # if the sample is drawn from a fit
    given_model: Model | None = None  # the model before a filter or a forecast added parameters to it

    @property
    def is_for_a_fit(self) -> bool:
        """Whether a fit, and not a threshold search, chooses the values of the `searched` parameters."""
        return bool(self.searched) and not self.search

    @property
    def runs(self) -> int:
        """The number of runs. In an adaptive sweep it is an estimate that errs on the high side."""
        runs = self.design.cells * (self.replicates or 1)
        if self.search is None:
            return runs
        halvings = self.search.resolution.bit_length()
        return runs * (self.search.scan + halvings * len(self.search.names))

    @property
    def tables(self) -> dict[str, list[ParamValue]]:
        """The parameters whose values runs look up in a list: series, and arrays that differ along an axis.

        Each has a value for every position on the axis that sets it, or one value if it is a series in `params`.
        """
        shared = {name: [value] for name, value in self.params.items() if isinstance(value, Forcing)}
        return shared | {name: cases for axis in self.design.axes for name, cases in axis.tables.items()}

    def resolved(self) -> dict[str, Any]:
        """The request as plain data, from which `sweep.run(**resolved)` repeats it."""
        axes = {axis.name: axis.spec for axis in self.design.axes}
        optional = {
            "paired": self.design.paired,
            "threshold": self.search and self.search.resolved(),
            "derivatives": self.derivatives and self.derivatives.resolved(),
            "grown_from": list(self.design.earlier),
        }
        return {
            "model": self.reference,
            "params": {name: stored_value(value) for name, value in self.params.items()},
            "sample": axes.pop("sample", None),
            "grid": axes,
            "replicates": asdict(self.target) if self.target else self.replicates,
            "steps": self.steps,
            "seed": self.seed,
            "precision": self.precision,
            "observe": self.observe,
            "summary": None if self.quantiles is None else {"quantiles": self.quantiles},
            **stored_timing(self.model),
            **{key: value for key, value in optional.items() if value},
        }
