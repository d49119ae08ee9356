"""Whether the kernel's values are those of the plain path, but for rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from sweep.kernels.elements import element_name
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, State
from sweep.reference.rates import Unsolved
from sweep.reference.rounding import TRIALS, Rounding, limits

_ULPS = 100  # within which values agree, with no more said
_SOLVERS_ERROR = 20  # times rtol, likewise
_BEYOND_THE_TRIALS = 2  # times their spread, since a few trials do not reach the extremes

Arrays = dict[str, np.ndarray]


class Mismatch(SweepError):
    """The engine has computed something else than the model."""


class Difference(NamedTuple):
    variable: str
    kernel: complex
    plain: complex

    def as_error(self, where: str) -> Mismatch:
        return Mismatch(
            f"The engine and a plain run of the model differ {where}: {self.variable} is {self.kernel:.9g} in the "
            f"engine, and {self.plain:.9g} in the plain run. Rounding does not explain that. Do not trust this model's "
            "results here. It is a fault of ecosweep, JAX or the device, so please report it with the model."
        )


def _flat(values: State) -> Arrays:
    """Each array by its name, as floats. A complex one gives two."""
    found = {}
    for path, leaf in jax.tree.leaves_with_path(values):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        found[name] = np.real(leaf).astype(float) if hasattr(leaf, "dtype") else np.asarray(leaf, float)
        if np.iscomplexobj(leaf):
            found[f"{name}.imag"] = np.imag(leaf).astype(float)
    return found


def _is_within(value: np.ndarray, trials: np.ndarray, tolerance: float) -> np.ndarray:
    """For each element. The trials lie along the first axis."""
    is_finite = np.isfinite(trials)
    low = trials.min(0, where=is_finite, initial=np.inf)
    high = trials.max(0, where=is_finite, initial=-np.inf)
    # A CPU turns the tiniest numbers to 0, sooner in some code than in other, and later factors make much of that.
    negligible = limits().tiny / limits().eps ** 2
    slack = _BEYOND_THE_TRIALS * (high - low) + tolerance * abs(value) + negligible
    is_near = np.isfinite(value) & (low - slack <= value) & (value <= high + slack)
    # Whether an overflow ends as infinity or as NaN depends on the order of the operations.
    return is_near | (~np.isfinite(value) & ~is_finite.all(0))


def first_difference(model: Model, kernel: State, plain: Callable[[Rounding], State]) -> Difference | None:
    """`plain` works the same values out with one trial's rounding errors. Trials go on only while values differ."""
    tolerance = max(_ULPS * float(limits().eps), _SOLVERS_ERROR * model.solver.get("rtol", 0))
    found = _flat(kernel)
    with np.errstate(all="ignore"):
        trials = [_flat(plain(Rounding()))]
        for trial in range(1, TRIALS + 2):
            agrees = {name: _is_within(found[name], np.array([x[name] for x in trials]), tolerance) for name in found}
            if all(elements.all() for elements in agrees.values()):
                return None
            if trial <= TRIALS:
                try:
                    trials.append(_flat(plain(Rounding(trial))))
                except Unsolved:  # so near a singularity, any value may be right
                    return None
    name = next(name for name in found if not agrees[name].all())
    at = tuple(np.argwhere(~agrees[name])[0].tolist())
    return Difference(element_name(model, name, found[name].shape, at), found[name][at], trials[0][name][at])
