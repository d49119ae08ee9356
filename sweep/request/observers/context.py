"""`Observer`, and the `ObserverContext` from which each one is built."""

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
from sweep.store.variables import Column, VariableSpec, steps_to_time

from .readings import Reading

MAX_VALUES_PER_RUN = 10**9  # that an observer may keep

# What an observer returns from the device, by key, with the runs along the first axis.
RawResults = dict[str, np.ndarray]


def named_dims(model: Model, name: str) -> dict[str, Any]:
    """The dimensions of a model's array, each with its labels or None. A repeated one, as in a matrix, gets _2."""
    seen = Counter[str]()
    dims = {}
    for dim in model.dims[name]:
        seen[dim] += 1
        dims[dim if seen[dim] == 1 else f"{dim}_{seen[dim]}"] = model.coords.get(dim)
    return dims


# Given the raw results and which runs did not fail, the number of runs that each warning applies to.
WarningCounter = Callable[[RawResults, np.ndarray], Counter[str]]


def count_warnings(causes: Mapping[str, np.ndarray], ok: np.ndarray) -> Counter[str]:
    """The number of runs that each warning applies to, among those that are `ok`. `causes` has a mask for each."""
    return +Counter({cause: int((applies & ok).sum()) for cause, applies in causes.items()})


class DifferentiableResult(NamedTuple):
    """A stored variable that is a raw result times a factor, and so can be differentiated on the device."""

    key: str  # of the raw result
    factor: float = 1.0
    is_closed_form: bool = False  # whether it needs no steps or solver, in which a derivative could go wrong


@dataclass(frozen=True)
class Observer:
    """What the device keeps of each run, and how the host turns that into stored variables and warnings."""

    device: DeviceObserver | Recorder  # what keeps the raw results as a run goes
    finish: Callable[..., dict[str, Column]]  # makes the stored variables from the raw results, and any companion's
    coords: dict[str, VariableSpec] = field(default_factory=dict)
    diagnose: WarningCounter | None = None
    differentiable: Mapping[str, DifferentiableResult] = field(default_factory=dict)  # by stored variable
    stepwise: tuple[str, ...] = ()  # stored variables that change only in jumps
    rates: tuple[str, ...] = ()  # stored variables that are logs of growth, and so are no more precise for being near 0
    companion: Reducer | None = None  # a second reducer, whose raw results `finish` takes too
    readings: Mapping[str, Reading] = field(default_factory=dict)  # of the stored variables that a device can add up


@dataclass(frozen=True)
class ObserverContext:
    """The model and one observer's options, with methods that read and check those options."""

    model: Model
    outputs: dict[str, tuple[int, ...]]  # the shape of each output
    state: dict[str, tuple[int, ...]]  # the shape of each state variable
    steps: int
    # Applies a function to the start of the first run in a shape-only trace, and gives its result for each
    # combination of the structural parameters' values.
    inspect_start: Callable[[Callable[[Moment], Any]], list[Any]]
    key: str = ""  # the observer's place in the request, such as "observe.mean", for messages
    options: Mapping[str, Any] = field(default_factory=dict)

    def integer_option(self, option: str, default: int, low: int, high: int) -> int:
        """Read an integer option, which must lie from `low` to `high`."""
        return read.integer(f"{self.key}.{option}", self.options.get(option, default), low, high)

    @property
    def end(self) -> int:
        """The option `end`: the last step that counts, which by default is the run's last."""
        end = self.integer_option("end", self.steps, 0, 2**62)
        if end > self.steps:
            raise read.refuse(f"{self.key}.end", end, f"the run has only {self.steps} steps. Give more, or end sooner")
        return end

    @property
    def until(self) -> int | None:
        """The option `end` as a reducer takes it: None unless it is before the run's last step."""
        return self.end if self.end < self.steps else None

    @property
    def start(self) -> int:
        """The option `start`: the first step that counts, which by default is 0."""
        start = self.integer_option("start", 0, 0, self.steps)
        if start > self.end:
            raise read.refuse(f"{self.key}.start", start, f"it is after end={self.end}, so no step would count")
        return start

    def output_names(self, scalar: bool = False) -> tuple[str, ...]:
        """The outputs to observe, from the option `variables`. With `scalar`, each must be one number."""
        usable = [name for name, shape in self.outputs.items() if not (scalar and shape)]
        given = read.sequence(f"{self.key}.variables", self.options.get("variables", usable or list(self.outputs)))
        return tuple(dict.fromkeys(self.read_output(name, scalar) for name in given))

    def output_shape(self, key: str) -> tuple[int, ...]:
        """The shape of an output, or () for one of its elements."""
        name, at = locate(self.model, key, self.outputs, f"output in {self.key}:")
        return () if at else self.outputs[name]

    def read_output(self, name: Any, scalar: bool) -> str:
        """Check the name of an output or an element, and return it in normal form. With `scalar`, refuse an array."""
        if (shape := self.output_shape(name)) and scalar:
            raise SweepError(
                f"{self.key} needs one number a run, and {name!r} is an array of shape {shape}. Name an element, as in "
                f"{first_element(self.model, name, shape)}, or give the model an output that reduces it, as in "
                f"outputs=lambda state, p: {{'total': state[{name!r}].sum()}}."
            )
        return normalise_key(name)

    def state_variables(self, option: str) -> tuple[str, ...]:
        """Read an option that lists state variables or their elements."""
        key = f"{self.key}.{option}"
        given = read.sequence(key, self.options.get(option))
        for name in given:
            locate(self.model, name, self.state, f"state variable in {key}:")
        return tuple(map(normalise_key, given))

    def window(self) -> range:
        """The steps that the options `start`, `end` and `stride` pick."""
        return range(self.start, self.end + 1, self.integer_option("stride", 1, 1, 10**9))

    def selected_steps(self, min_count: int = 1, scalar: bool = False) -> range:
        """The steps at which to record the observed outputs. There must be at least `min_count`."""
        times = self.window()
        if len(times) < min_count:
            raise SweepError(f"{self.key} needs at least {min_count} times, and gets {len(times)}. Give more steps.")
        return self.check_size(times, len(self.output_names(scalar=True)) if scalar else 0)

    def check_size(self, times: range, per_time: int = 0) -> range:
        """Return `times`, or refuse them if they need too much memory with `per_time` values at each.

        By default, `per_time` is the size of the observed outputs.
        """
        values = len(times) * (per_time or sum(math.prod(self.output_shape(name)) for name in self.output_names()))
        fix = "Use fewer steps, a later start, a stride, or an observer that reduces"
        if values > MAX_VALUES_PER_RUN:
            raise SweepError(
                f"{self.key} would keep {values:,} values a run, and the limit is {MAX_VALUES_PER_RUN:,}. {fix}."
            )
        limits.check_free_memory(140 * values, self.key, fix)
        return times

    def last_steps(self, count: int) -> range:
        """The last `count` steps that are the option `stride` apart. A run that is too short for them is refused."""
        stride = self.integer_option("stride", 1, 1, 10**9)
        if (count - 1) * stride > self.steps:
            raise SweepError(f"{self.key} looks at the last {count * stride} steps of {self.steps}. Give more steps.")
        return self.check_size(range(self.steps - (count - 1) * stride, self.steps + 1, stride))

    def column(self, name: str, values: np.ndarray, what: str = "", dims: tuple[str, ...] = ()) -> Column:
        """A stored variable about the model's `name`, with its description, unit and dimensions.

        `values` has the axes (run, *dims, *the shape of `name`), and `what` is added to the description.
        """
        base, bracket, at = name.partition("[")
        long_name, units = self.model.about.get(base, (base, ""))
        if bracket:
            long_name = f"{long_name} [{at}" if base in self.model.about else name
        shape = values.shape[1 + len(dims) :]
        self.model.check_shape(name, shape)
        array_dims = [f"{name}_dim_{i}" for i in range(len(shape))]
        if name in self.model.dims:
            array_dims = list(named_dims(self.model, name))
        return Column(values, f"{long_name}, {what}" if what else long_name, units, (*dims, *array_dims))

    def time_coord(self, dim: str, times: range) -> tuple[str, np.ndarray, dict[str, str]]:
        """The coordinate along `dim` that gives some steps in the model's time, in xarray's tuple form."""
        steps = np.arange(times.start, times.stop, times.step)
        return dim, steps_to_time(steps, self.model.dt), {"long_name": "time", "units": self.model.time_unit}

    def result_name(self, default: str) -> str:
        """Read the option `name`, under which the result is stored."""
        name = str(self.options.get("name", default))
        if not name.isidentifier():
            raise read.refuse(f"{self.key}.name", name, "use letters, digits and _")
        return name

    @property
    def prefix(self) -> str:
        """The option `name` followed by _, for an observer with several kinds of result. It is empty by default."""
        return f"{self.result_name('')}_" if "name" in self.options else ""

    def dim_name(self, default: str) -> str:
        """The name of one of this observer's dimensions. With the option `name`, it is `default_of_NAME`."""
        return f"{default}_of_{self.result_name('')}" if "name" in self.options else default
