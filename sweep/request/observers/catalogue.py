"""Reading `observe:`. An observer pairs what the device keeps with the variables that the host makes of it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from sweep import values as read
from sweep.kernels.errors import SweepError, unknown
from sweep.kernels.model import Model
from sweep.kernels.runtime import observers as device
from sweep.kernels.runtime.dynamics import Growth
from sweep.store.variables import Column

from . import morlet

Raw = dict[str, np.ndarray]


@dataclass(frozen=True)
class Observer:
    device: device.Reducer | device.Recorder
    finish: Callable[[Raw], dict[str, Column]]
    coords: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Context:
    """The model and one observer's options."""

    model: Model
    outputs: dict[str, tuple[int, ...]]  # their shapes
    state: tuple[str, ...]
    steps: int
    key: str = ""
    options: Mapping[str, Any] = field(default_factory=dict)

    def whole(self, option: str, default: int, low: int, high: int) -> int:
        return read.whole(f"{self.key}.{option}", self.options.get(option, default), low, high)

    def names(self, scalar: bool = False) -> tuple[str, ...]:
        usable = [name for name, shape in self.outputs.items() if not (scalar and shape)]
        given = read.sequence(f"{self.key}.variables", self.options.get("variables", usable))
        return tuple(dict.fromkeys(read.choice(f"output in {self.key}:", name, usable) for name in given))

    def times(self, fewest: int = 1) -> range:
        times = range(self.whole("start", 0, 0, self.steps), self.steps + 1, self.whole("stride", 1, 1, 10**9))
        if len(times) < fewest:
            raise SweepError(f"{self.key} needs at least {fewest} times, and gets {len(times)}. Give more steps.")
        return times

    def last(self, count: int) -> range:
        """The last `count` times, a stride apart."""
        stride = self.whole("stride", 1, 1, 10**9)
        if (count - 1) * stride > self.steps:
            raise SweepError(f"{self.key} looks at the last {count * stride} steps of {self.steps}. Give more steps.")
        return range(self.steps - (count - 1) * stride, self.steps + 1, stride)

    def column(self, name: str, values: np.ndarray, what: str = "", dims: tuple[str, ...] = ()) -> Column:
        """A variable about the model's `name`, with its description and unit."""
        long_name, units = self.model.about.get(name, (name, ""))
        own = tuple(f"{name}_dim_{i}" for i in range(values.ndim - 1 - len(dims)))
        return Column(values, f"{long_name}, {what}" if what else long_name, units, (*dims, *own))

    def time(self, dim: str, times: range) -> tuple[str, np.ndarray, dict[str, str]]:
        return dim, np.arange(times.start, times.stop, times.step), {"long_name": "time", "units": self.model.time_unit}

    def result_name(self, default: str) -> str:
        name = str(self.options.get("name", default))
        if not name.isidentifier():
            raise read.refuse(f"{self.key}.name", name, "use letters, digits and _")
        return name


def _each(c: Context, part: Any, suffix: str, dims: tuple[str, ...] = ()) -> Observer:
    """One variable for each output."""

    def finish(raw: Raw) -> dict[str, Column]:
        return {f"{name}_{suffix}" if suffix else name: c.column(name, raw[name], suffix, dims) for name in part.names}

    return Observer(part, finish, {dim: c.time(dim, part.times) for dim in dims})


def _event(c: Context, part: device.TimeTo, name: str) -> Observer:
    def finish(raw: Raw) -> dict[str, Column]:
        censored = raw["time"] < 0
        time = np.where(censored, c.steps, raw["time"]).astype(np.float32 if c.steps < 2**24 else np.float64)
        column = replace(c.column(name, time), units=c.model.time_unit)
        return {name: column, f"{name}_censored": Column(censored, f"{column.long_name} is censored")}

    return Observer(part, finish)


def _time_to(c: Context) -> Observer:
    scalars = [name for name, shape in c.outputs.items() if not shape]
    variable = read.choice(f"{c.key}.variable", c.options.get("variable"), scalars)
    levels = {side: read.number(f"{c.key}.{side}", c.options[side]) for side in ("below", "above") if side in c.options}
    if len(levels) != 1:
        raise read.refuse(c.key, dict(c.options), "give a variable and either `below` or `above`")
    return _event(c, device.TimeTo(variable, **levels), c.result_name("time_to"))


def _growth(c: Context, name: str, long_name: str, invader: tuple[str, ...] = ()) -> Observer:
    if c.steps < 1:
        raise read.refuse("steps", c.steps, f"{c.key} needs at least one step")
    name, units = c.result_name(name), f"1/{c.model.time_unit}"
    part = Growth(c.whole("start", c.steps // 5, 0, c.steps - 1), invader)
    return Observer(part, lambda raw: {name: Column(raw["value"], long_name, units)})


def _invasion(c: Context) -> Observer:
    given = read.sequence(f"{c.key}.invader", c.options.get("invader"))
    invader = tuple(read.choice(f"state variable in {c.key}.invader:", name, c.state) for name in given)
    return _growth(c, "invasion", f"{c.result_name('invasion')}: growth when rare", invader)


def _period(c: Context) -> Observer:
    longest = c.whole("longest", max(1, min(64, c.steps // 4)), 1, 4096)
    tolerance = read.number(f"{c.key}.tolerance", c.options.get("tolerance", 1e-4))

    def finish(raw: Raw) -> dict[str, Column]:
        # Axes (run, time, value), so that a period must fit every output. One that is undefined throughout fits any.
        x = np.concatenate([each.reshape(*each.shape[:2], -1) for each in raw.values()], -1)
        x = np.where(np.isnan(x).all(1, keepdims=True), 0, x)
        slack = tolerance * np.maximum(np.abs(x).max(1, keepdims=True), tolerance)
        period = np.zeros(len(x), np.float32)
        for lag in range(longest, 0, -1):
            period[(np.abs(x[:, lag:] - x[:, :-lag]) <= slack).all((1, 2))] = lag
        return {"period": Column(period, "period (0: none found)")}

    return Observer(device.Recorder(c.names(), c.last(2 * longest)), finish)


def read_periods(key: str, given: Any) -> np.ndarray:
    periods = np.array([read.number(key, period) for period in read.sequence(key, given)])
    if periods.min() <= 0:
        raise read.refuse(key, given, "give periods above 0")
    return periods


def _probes(c: Context) -> Observer:
    periods = read_periods(f"{c.key}.periods", c.options.get("periods", [2, 4]))

    def finish(raw: Raw) -> dict[str, Column]:
        return {
            f"{name}_{probe}": replace(c.column(name, values, what, ("probe_period",)[: values.ndim - 1]), units="")
            for name in c.names(scalar=True)
            for probe, (values, what) in morlet.probe(raw[name], periods).items()
        }

    coords = {"probe_period": ("probe_period", periods, {"long_name": "period", "units": "censuses"})}
    return Observer(device.Recorder(c.names(scalar=True), c.times(4)), finish, coords)


def _wavelet(c: Context) -> Observer:
    times, dims = c.times(4), ("wavelet_period", "census")
    periods = read_periods(f"{c.key}.periods", c.options.get("periods", morlet.default_periods(len(times))))

    def finish(raw: Raw) -> dict[str, Column]:
        spectra = {name: morlet.power(morlet.log_abundance(counts), periods) for name, counts in raw.items()}
        return {
            f"{name}_wavelet": replace(c.column(name, x, "wavelet power", dims), units="")
            for name, x in spectra.items()
        }

    coords = {
        "wavelet_period": ("wavelet_period", periods, {"long_name": "period", "units": "censuses", "spacing": "log"}),
        "census": c.time("census", times),
        "cone_of_influence": ("census", morlet.cone_of_influence(len(times)), {"units": "censuses"}),
    }
    return Observer(device.Recorder(c.names(scalar=True), times), finish, coords)


def _since(c: Context) -> int:
    return c.whole("start", 0, 0, c.steps)


_WINDOW, _SERIES = ("variables", "start"), ("variables", "start", "stride")
BUILT_IN: dict[str, tuple[tuple[str, ...], Callable[[Context], Observer]]] = {
    "trajectory": (_SERIES, lambda c: _each(c, device.Recorder(c.names(), c.times()), "", ("time",))),
    "final": (("variables",), lambda c: _each(c, device.Final(c.names()), "final")),
    "mean": (_WINDOW, lambda c: _each(c, device.Moments(c.names(), _since(c), spread=False), "mean")),
    "sd": (_WINDOW, lambda c: _each(c, device.Moments(c.names(), _since(c), spread=True), "sd")),
    "min": (_WINDOW, lambda c: _each(c, device.Extreme(c.names(), _since(c), jnp.minimum), "min")),
    "max": (_WINDOW, lambda c: _each(c, device.Extreme(c.names(), _since(c), jnp.maximum), "max")),
    "time_to": (("variable", "below", "above", "name"), _time_to),
    "probes": ((*_SERIES, "periods"), _probes),
    "wavelet": ((*_SERIES, "periods"), _wavelet),
    "lyapunov": (("start",), lambda c: _growth(c, "lyapunov", "largest Lyapunov exponent")),
    "invasion": (("invader", "start", "name"), _invasion),
    "period": (("variables", "stride", "longest", "tolerance"), _period),
    "orbit": (
        ("variables", "stride", "samples"),
        lambda c: _each(
            c,
            device.Recorder(c.names(), c.last(c.whole("samples", min(64, c.steps + 1), 1, 10**6))),
            "orbit",
            ("orbit",),
        ),
    ),
}


def _declared(c: Context, name: str) -> Observer:
    """One of the model's own observers."""
    if name in c.model.events:
        return _event(c, device.TimeTo(name), name)
    if name in c.model.measures:
        return Observer(device.Measure(name), lambda raw: {name: c.column(name, raw["value"])})
    labels = (*map(str, c.model.outcomes[name]),)

    def finish(raw: Raw) -> dict[str, Column]:
        codes = np.where(raw["label"] < len(labels), raw["label"], np.int8(-1))
        return {name: replace(c.column(name, codes), labels=labels)}

    return Observer(device.Outcome(name), finish)


def read_observer(given: Any, context: Context) -> Observer:
    if isinstance(given, Mapping) and len(given) != 1:
        raise read.refuse("observe", given, "give each observer as a name, or as {name: {option: value}}")
    name, options = next(iter(given.items())) if isinstance(given, Mapping) else (str(given), None)
    key, model = f"observe.{name}", context.model
    declared = [*model.events, *model.outcomes, *model.measures]
    if name in declared:
        read.mapping(key, options, ())
        return _declared(context, name)
    if name not in BUILT_IN:
        raise unknown("observer", name, [*declared, *BUILT_IN])
    allowed, build = BUILT_IN[name]
    return build(replace(context, key=key, options=read.mapping(key, options, allowed)))
