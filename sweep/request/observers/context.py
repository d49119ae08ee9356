"""What an observer is, and what it is made from."""

import math
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from sweep import limits
from sweep import values as read
from sweep.kernels.elements import first_element, locate, normalise_key
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.kernels.runtime.observers.interface import DeviceObserver, Moment, Recorder, Reducer
from sweep.store.variables import Column, steps_to_time

from .readings import Reading

MOST_KEPT = 10**9  # values of one run

Raw = dict[str, np.ndarray]


def named_dims(model: Model, name: str) -> dict[str, Any]:
    """The dimensions of a model's array, with any labels. An axis that comes again, as in a matrix, gets _2."""
    seen = Counter[str]()
    dims = {}
    for dim in model.dims[name]:
        seen[dim] += 1
        dims[dim if seen[dim] == 1 else f"{dim}_{seen[dim]}"] = model.coords.get(dim)
    return dims


# Given the raw results and which runs did not fail, the number of runs that each doubt is about.
Doubts = Callable[[Raw, np.ndarray], Counter[str]]


def count_doubts(causes: Mapping[str, np.ndarray], ok: np.ndarray) -> Counter[str]:
    """From whether each cause holds for each run."""
    return +Counter({cause: int((is_so & ok).sum()) for cause, is_so in causes.items()})


class Smooth(NamedTuple):
    """A result that is one of the device's own times a factor, and so can be differentiated there."""

    key: str
    factor: float = 1.0
    is_by_formula: bool = False  # with no steps or solver that a derivative could go astray in


@dataclass(frozen=True)
class Observer:
    device: DeviceObserver | Recorder  # what keeps the raw results as a run goes
    finish: Callable[..., dict[str, Column]]  # makes the stored variables from those, and from any companion's
    coords: dict[str, Any] = field(default_factory=dict)
    doubts: Doubts | None = None
    smooth: Mapping[str, Smooth] = field(default_factory=dict)  # by the name of the stored variable
    stepwise: tuple[str, ...] = ()  # stored variables that change only in jumps
    rates: tuple[str, ...] = ()  # those that are logs of growth, and so are no more precise for being near 0
    companion: Reducer | None = None  # which keeps something more of the run for it
    readings: Mapping[str, Reading] = field(default_factory=dict)  # of the stored variables that a device can add up


@dataclass(frozen=True)
class Context:
    """The model and one observer's options."""

    model: Model
    outputs: dict[str, tuple[int, ...]]  # their shapes
    state: dict[str, tuple[int, ...]]
    steps: int
    # Asks something of the first run at its start, without computing it. There is an answer for each structure.
    ask: Callable[[Callable[[Moment], Any]], list[Any]]
    key: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)

    def whole(self, option: str, default: int, low: int, high: int) -> int:
        return read.integer(f"{self.key}.{option}", self.options.get(option, default), low, high)

    def names(self, scalar: bool = False) -> tuple[str, ...]:
        """The outputs to observe. With `scalar`, they must each be one number."""
        usable = [name for name, shape in self.outputs.items() if not (scalar and shape)]
        given = read.sequence(f"{self.key}.variables", self.options.get("variables", usable or list(self.outputs)))
        return tuple(dict.fromkeys(self.output(name, scalar) for name in given))

    def shape(self, key: str) -> tuple[int, ...]:
        """Of an output, or of one of its elements."""
        name, at = locate(self.model, key, self.outputs, f"output in {self.key}:")
        return () if at else self.outputs[name]

    def output(self, name: Any, scalar: bool) -> str:
        if (shape := self.shape(name)) and scalar:
            raise SweepError(
                f"{self.key} needs one number a run, and {name!r} is an array of shape {shape}. Name an element, as in "
                f"{first_element(self.model, name, shape)}, or give the model an output that reduces it, as in "
                f"outputs=lambda state, p: {{'total': state[{name!r}].sum()}}."
            )
        return normalise_key(name)

    def state_variables(self, option: str) -> tuple[str, ...]:
        key = f"{self.key}.{option}"
        given = read.sequence(key, self.options.get(option))
        for name in given:
            locate(self.model, name, self.state, f"state variable in {key}:")
        return tuple(map(normalise_key, given))

    def times(self, fewest: int = 1, scalar: bool = False) -> range:
        """The steps that the options `start` and `stride` pick."""
        start = self.whole("start", 0, 0, self.steps)
        times = range(start, self.steps + 1, self.whole("stride", 1, 1, 10**9))
        if len(times) < fewest:
            raise SweepError(f"{self.key} needs at least {fewest} times, and gets {len(times)}. Give more steps.")
        return self.affordable(times, len(self.names(scalar=True)) if scalar else 0)

    def affordable(self, times: range, per_time: int = 0) -> range:
        """Refuse times that are too many to keep, with so many values at each; by default, the observed outputs'."""
        values = len(times) * (per_time or sum(math.prod(self.shape(name)) for name in self.names()))
        fix = "Use fewer steps, a later start, a stride, or an observer that reduces"
        if values > MOST_KEPT:
            raise SweepError(f"{self.key} would keep {values:,} values a run, and the limit is {MOST_KEPT:,}. {fix}.")
        limits.check_free_memory(140 * values, self.key, fix)
        return times

    def last(self, count: int) -> range:
        """The last `count` times, a stride apart."""
        stride = self.whole("stride", 1, 1, 10**9)
        if (count - 1) * stride > self.steps:
            raise SweepError(f"{self.key} looks at the last {count * stride} steps of {self.steps}. Give more steps.")
        return self.affordable(range(self.steps - (count - 1) * stride, self.steps + 1, stride))

    def column(self, name: str, values: np.ndarray, what: str = "", dims: tuple[str, ...] = ()) -> Column:
        """A variable about the model's `name`, with its description and unit."""
        whole, bracket, at = name.partition("[")
        long_name, units = self.model.about.get(whole, (whole, ""))
        if bracket:
            long_name = f"{long_name} [{at}" if whole in self.model.about else name
        shape = values.shape[1 + len(dims) :]
        self.model.check_shape(name, shape)
        own = [f"{name}_dim_{i}" for i in range(len(shape))]
        if name in self.model.dims:
            own = list(named_dims(self.model, name))
        return Column(values, f"{long_name}, {what}" if what else long_name, units, (*dims, *own))

    def time(self, dim: str, times: range) -> tuple[str, np.ndarray, dict[str, str]]:
        steps = np.arange(times.start, times.stop, times.step)
        return dim, steps_to_time(steps, self.model.dt), {"long_name": "time", "units": self.model.time_unit}

    def result_name(self, default: str) -> str:
        name = str(self.options.get("name", default))
        if not name.isidentifier():
            raise read.refuse(f"{self.key}.name", name, "use letters, digits and _")
        return name
