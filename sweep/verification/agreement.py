"""Whether the kernel's values agree with the reference implementation's, allowing for rounding."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from sweep.kernels.elements import element_name
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, State
from sweep.reference.rates import Unsolved
from sweep.reference.rounding import TRIALS, Rounding, float_info

_ULPS = 100  # values that differ by no more than this many units in the last place agree without any trials
_RTOL_MULTIPLE = 20  # likewise for values within this multiple of rtol
_TRIAL_MARGIN = 2  # margin in multiples of the trials' range, since a few trials do not reach the extremes

Arrays = dict[str, np.ndarray]


class Mismatch(SweepError):
    """The engine's result differs from the reference implementation's by more than rounding can explain."""


class Difference(NamedTuple):
    """One element on which the kernel and the reference implementation disagree, with the value from each."""

    variable: str
    kernel: complex
    reference: complex

    def as_error(self, where: str) -> Mismatch:
        """Return the error to raise. `where` is a phrase such as "at step 3 of the run with a=0"."""
        return Mismatch(
            f"The engine and the reference implementation differ {where}: {self.variable} is {self.kernel:.9g} in the "
            f"engine, and {self.reference:.9g} in the reference. Rounding does not explain that. "
            "Do not trust this model's results here. "
            "It is a fault of ecosweep, JAX or the device, so please report it with the model."
        )


def _flatten(values: State) -> Arrays:
    """Flatten a pytree into float arrays, keyed by path. A complex array gives its real and imaginary parts."""
    arrays = {}
    for path, leaf in jax.tree.leaves_with_path(values):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        arrays[name] = np.real(leaf).astype(float) if hasattr(leaf, "dtype") else np.asarray(leaf, float)
        if np.iscomplexobj(leaf):
            arrays[f"{name}.imag"] = np.imag(leaf).astype(float)
    return arrays


def _is_within_trials(value: np.ndarray, trials: np.ndarray, tolerance: float) -> np.ndarray:
    """Whether each element of `value` lies in or near the range of the trials, which are along the first axis."""
    is_finite = np.isfinite(trials)
    low = trials.min(0, where=is_finite, initial=np.inf)
    high = trials.max(0, where=is_finite, initial=-np.inf)
    # A CPU flushes subnormal numbers to 0, sooner in some code than in other, and later factors can amplify that.
    negligible = float_info().tiny / float_info().eps ** 2
    slack = _TRIAL_MARGIN * (high - low) + tolerance * abs(value) + negligible
    is_near = np.isfinite(value) & (low - slack <= value) & (value <= high + slack)
    # Whether an overflow ends as infinity or as NaN depends on the order of the operations.
    return is_near | (~np.isfinite(value) & ~is_finite.all(0))


def first_difference(model: Model, kernel: State, reference: Callable[[Rounding], State]) -> Difference | None:
    """Return the first element of `kernel` that rounding cannot reconcile with the reference, or None.

    `reference` computes the same values with one trial's rounding errors. Trials go on only while the values differ.
    The result is also None if a trial raises `Unsolved`.
    """
    tolerance = max(_ULPS * float(float_info().eps), _RTOL_MULTIPLE * model.solver.get("rtol", 0))
    actual = _flatten(kernel)
    with np.errstate(all="ignore"):
        trials = [_flatten(reference(Rounding()))]
        for trial in range(1, TRIALS + 2):
            agrees = {
                name: _is_within_trials(actual[name], np.array([x[name] for x in trials]), tolerance) for name in actual
            }
            if all(elements.all() for elements in agrees.values()):
                return None
            if trial <= TRIALS:
                try:
                    trials.append(_flatten(reference(Rounding(trial))))
                except Unsolved:  # so near a singularity, any value may be right
                    return None
    name = next(name for name in actual if not agrees[name].all())
    index = tuple(np.argwhere(~agrees[name])[0].tolist())
    return Difference(element_name(model, name, actual[name].shape, index), actual[name][index], trials[0][name][index])
