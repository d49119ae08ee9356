"""`Request`: what to compute, once its keys have been checked."""

from dataclasses import asdict, dataclass
from typing import Any

from sweep.kernels.model import Model
from sweep.values import ParamValue

from .axes.design import Axis, Design
from .axes.fit_draws import FittedNoise
from .axes.forcing import Forcing, stored_value
from .counts.likelihoods import FilterSpec
from .options.adaptive import PrecisionTarget, ThresholdSpec
from .options.derivatives import DerivativesSpec
from .options.optimum import OptimumSpec
from .options.timing import stored_timing

_TRIALS_PER_PARAMETER = 400  # about as many values as a search for an optimum tries, beyond its scan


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
    searched: tuple[str, ...] = ()  # parameters whose values a search or a fit gives with each list of runs
    optimum: OptimumSpec | None = None
    derivatives: DerivativesSpec | None = None
    filtering: FilterSpec | None = None
    fitted_noise: FittedNoise | None = None  # if the sample is drawn from a fit
    given_model: Model | None = None  # the model before a filter or a forecast added parameters to it

    @property
    def is_for_a_fit(self) -> bool:
        """Whether a fit, and not a sweep's search, chooses the values of the `searched` parameters."""
        return bool(self.searched) and not self.search_axes

    @property
    def search_axes(self) -> list[Axis]:
        """Values from the range of a search for a threshold or an optimum, as one axis. It is empty with no search."""
        return [search.axis for search in (self.search, self.optimum) if search]

    @property
    def pooled(self) -> tuple[str, ...]:
        """The dimensions over which a search pools its runs."""
        search = self.search or self.optimum
        return search.over if search else ()

    @property
    def runs(self) -> int:
        """The number of runs. In an adaptive sweep it is an estimate that errs on the high side."""
        runs = self.design.cells * (self.replicates or 1)
        if self.optimum:
            return runs * ((self.optimum.scan or 0) + _TRIALS_PER_PARAMETER * len(self.searched))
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

    @property
    def series_params(self) -> list[str]:
        """The parameters, or elements, that change with time in some cell."""
        return [name for name, cases in self.tables.items() if any(isinstance(case, Forcing) for case in cases)]

    def resolved(self) -> dict[str, Any]:
        """The request as plain data, from which `sweep.run(**resolved)` repeats it."""
        axes = {axis.name: axis.spec for axis in self.design.axes}
        paired = self.design.paired
        optional = {
            "paired": paired if isinstance(paired, bool) else list(paired),
            "threshold": self.search and self.search.resolved(),
            "optimum": self.optimum and self.optimum.resolved(),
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
