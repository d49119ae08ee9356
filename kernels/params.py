"""A model's parameters: their declarations, and their values in one run."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from .errors import SweepError, unknown


class Params:
    """One run's parameter values, as the model's functions receive them in `p`.

    Read each as an attribute, such as `p.r`. `p.dt` is the length of one step.

    Example:
        >>> import sweep
        >>> def step(state: sweep.State, p: sweep.Params, t: int, rng: sweep.Rng) -> sweep.State:
        ...     return {"N": p.r * state["N"]}
    """

    def __init__(self, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        raise unknown("parameter, read by the model:", name, vars(self))


@dataclass(frozen=True)
class Param:
    """A parameter's default, and the values that it may take.

    Args:
        default: The value that is used unless a request gives another: a number, a vector or matrix of numbers, true or
            false, or one of `choices`.
        low: The smallest value that is allowed.
        above: A limit that every value must exceed. `above=0` allows any positive number, but not 0.
        high: The largest value that is allowed.
        integer: True if only whole numbers are allowed.
        choices: A list of the only values that are allowed, such as the names of a model's variants. A parameter with
            choices is structural, as is one whose default is true or false.
        structural: True if the parameter changes the model's equations or the shapes of its arrays. The model then gets
            it as a plain Python value, so `if` works on it, and a sweep compiles once for each value.
        unit: The parameter's unit, such as `"1/year"`, for figures and listings.
        doc: A short description of the parameter, for figures and listings.

    Example:
        >>> import sweep
        >>> sweep.Param(0.5, low=0, high=1, doc="survival", unit="1/year").allowed
        'a finite number at least 0 and at most 1'
    """

    default: Any
    _: KW_ONLY
    low: float | None = None
    above: float | None = None
    high: float | None = None
    integer: bool = False
    choices: Sequence[Any] | None = None
    structural: bool = False
    unit: str = ""
    doc: str = ""

    def __post_init__(self) -> None:
        """Infer `choices`, `structural` and `integer` from the other fields, and convert a list to an array."""
        if isinstance(self.default, bool):
            object.__setattr__(self, "choices", (False, True))
        if self.choices is not None:
            object.__setattr__(self, "structural", True)
        elif not isinstance(self.default, Real):
            object.__setattr__(self, "default", self._as_numbers())
        elif self.structural and isinstance(self.default, int):
            object.__setattr__(self, "integer", True)

    def _as_numbers(self) -> Any:
        """The default as a NumPy array, or as a Python number if it has no axes. Anything else is refused."""
        try:
            array = np.array(self.default)
        except ValueError as error:
            raise SweepError(f"The rows of the default {self.default!r:.80} differ in length.") from error
        if array.dtype.kind not in "fiu" or not array.size:
            raise SweepError(
                f"The default {self.default!r:.80} is not a number, or an array of numbers. For a word, list the "
                "options: Param('a', choices=['a', 'b']). A table or a series goes in a request's params."
            )
        if array.ndim and self.structural:
            raise SweepError("An array cannot be structural. Its shape is fixed by its default.")
        return array if array.ndim else array.item()

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the parameter's array, or () for a single value."""
        return self.default.shape if isinstance(self.default, np.ndarray) else ()

    @property
    def allowed(self) -> str:
        """The allowed values, in words."""
        if self.choices is not None:
            return "one of " + ", ".join(map(str, self.choices))
        limits = {"at least": self.low, "above": self.above, "at most": self.high}
        words = " and ".join(f"{word} {limit:g}" for word, limit in limits.items() if limit is not None)
        return f"a {'whole' if self.integer else 'finite'} number {words}".strip()
