"""A sweep that goes on from the last census of a fit: its starting states, its time, and its series."""

import functools
import json
import math
import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr

from sweep import values as read
from sweep.kernels.draws import Rng
from sweep.kernels.errors import SweepError, SweepWarning
from sweep.kernels.model import Model, Param, Params, State
from sweep.kernels.runtime.dynamics import Dynamics
from sweep.kernels.runtime.filtering.particles import PREPARED_BY
from sweep.kernels.runtime.parameter_supply import PREPARE_STEP
from sweep.kernels.runtime.tracing.contract import call_prepare, named_arrays, takes_rng, without_counts
from sweep.store.variables import stored_request
from sweep.tables.time_steps import DAYS_PER_MONTH, TimeGrid
from sweep.tables.times import Times

from .design import Axis
from .forcing import Calendar, Forcing, as_plain


@dataclass(frozen=True)
class Forecast:
    """From one series of a fit by the filter. Its time 0 is the last census."""

    fit: xr.Dataset

    @classmethod
    def of(cls, fit: xr.Dataset, series: object) -> "Forecast":
        if "last_state" not in fit:
            raise SweepError(
                'sample.state="last" needs the hidden state, which a fit with prediction="filter" estimates.'
            )
        labels = [str(label) for label in np.atleast_1d(fit["series"].values)]
        if series is None and len(labels) > 1:
            raise SweepError(f"The fit has several series. Say which to forecast, as in sample.series={labels[0]!r}.")
        label = labels[0] if series is None else read.choice("sample.series", str(series), labels)
        return cls(fit.sel(series=label) if "series" in fit.dims else fit)

    @cached_property
    def _request(self) -> dict[str, Any]:
        return stored_request(self.fit)

    @property
    def _dt(self) -> float:
        """The fit's, which the forecast need not keep."""
        return self._request.get("dt", 1)

    @property
    def _last_step(self) -> int:
        return self.fit.attrs["last_step"]

    @cached_property
    def _series(self) -> dict[str, Forcing]:
        """Those in the fit's `params`, from its step 0."""
        given = self._request["params"].items()
        return {name: Forcing.from_plain(value) for name, value in given if isinstance(value, dict)}

    def _clock(self) -> TimeGrid:
        """That of the censuses, with the last as its step 0."""
        times = self.fit["time"].values
        unit = self.fit["time"].attrs.get("units", "")
        gaps = np.diff(times) if len(times) > 1 else np.ones(1)
        if "date" not in self.fit.coords:
            return TimeGrid(Times(times, unit), times[-1], gaps.mean())
        origin = pd.Timestamp(self.fit["date"].values[0]) - pd.Timedelta(days=times[0])
        time_grid = TimeGrid(Times(times, unit, origin), times[-1], gaps.mean())
        if np.ptp(gaps) < 0.5:  # only calendar months and years differ in length
            return time_grid
        in_months = replace(time_grid, step=round(gaps.mean() / DAYS_PER_MONTH), in_months=True)
        return replace(in_months, first=in_months.to_step_unit(times)[-1])

    def _values_at_the_last_census(self) -> dict[str, np.ndarray]:
        """Of the parameters that the fit took from data, where it had one for then."""
        found = {}
        for name, series in self._series.items():
            rest = series.from_step(self._last_step, self._dt).rows
            if len(rest):
                found[name] = rest[0]
        for name in self._request["fit"].get("inputs", ()):
            values = np.atleast_1d(self.fit.coords.get(f"input_{name}", []))
            # A fit needs no input at its last census, and fills in a missing one with the value before.
            if len(values) == 1 or (len(values) > 1 and values[-1] != values[-2]):
                found[name] = values[-1]
        return found

    @property
    def calendar(self) -> Calendar:
        time_grid = self._clock()
        return Calendar(
            time_grid, time_grid.format_time(0), self._dt, "the last census", self._values_at_the_last_census()
        )

    def inherited(self) -> dict[str, Any]:
        """The fit's series that go on past its last census, from there on."""
        later = {name: series.from_step(self._last_step, self._dt) for name, series in self._series.items()}
        return {name: as_plain(series) for name, series in later.items() if series.beyond or len(series.rows) > 1}

    def in_phase(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """A sweep's own `params`. One that only repeats a cycle of the fit's goes on where that left off."""
        found = dict(given)
        for name, cycle in self._series.items():
            own = given.get(name)
            if cycle.beyond != "repeat" or not isinstance(own, Forcing) or own.beyond != "repeat":
                continue
            continued = cycle.from_step(self._last_step, self._dt)
            if own.is_like(cycle, self._dt):
                found[name] = continued
                continue
            is_in_phase = continued.is_like(own, self._dt) or continued.is_like(cycle, self._dt)
            if len(own.rows) == len(cycle.rows) and not is_in_phase:
                rows_in = self._last_step // cycle.stride(self._dt) % len(cycle.rows)
                warnings.warn(
                    f"The cycle that is given for {name} starts anew at the last census, where the fit's own was "
                    f"{rows_in} row(s) in. Begin it with the value for that time.",
                    SweepWarning,
                    stacklevel=2,
                )
        return found

    def states(self, dt: float, settled: Collection[str]) -> dict[str, Any]:
        """`sample.state` as a stored request holds it. `settled` are the parameters that the sweep has values for."""
        from_data = (*self._request["fit"].get("inputs", ()), *self._series)
        lacking = [name for name in from_data if name not in settled and name not in self.inherited()]
        if lacking:
            raise SweepError(
                f"The fit took {lacking[0]} from data, so a forecast needs its values from the last census on. Give "
                f"params.{lacking[0]}, as a number or a series."
            )
        elements = self.fit["last_state"].values
        parts = []
        start = 0
        for name, dtype, shape in json.loads(self.fit.attrs["state_layout"]):
            values = elements[:, start : start + math.prod(shape)].reshape(len(elements), *shape)
            parts.append({"name": name, "type": dtype, "values": values.tolist()})
            start += math.prod(shape)
        state: dict[str, Any] = {"step": self._last_step, "parts": parts}
        if any(part["name"] == PREPARED_BY for part in parts):
            state["precision"] = self.fit.attrs["precision"]
        return state if dt == self._dt else state | {"dt": self._dt}


def layout_of(state: State) -> list[str]:
    """The names of a state's arrays."""
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in jax.tree.leaves_with_path(state)]


def _later(function: Callable[..., Any] | None, by: float) -> Any:
    """A function of (state, p, t, ...), whose time goes on from the last census."""
    if function is None:
        return None

    @functools.wraps(function)
    def shifted(state: State, p: Params, t: Any, *rest: Any) -> Any:
        return function(state, p, t + by, *rest)

    return shifted


def _going_on(model: Model, time: float) -> Model:
    """The model as it is from a later time. Rates are given that time, and the other functions count steps."""
    steps = math.floor(time / model.dt + 1e-6)
    if model.step and not math.isclose(steps * model.dt, time, rel_tol=1e-6):
        raise SweepError(
            f"The last census is at the model's time {time:g}, which is not a whole number of steps of "
            f"dt={model.dt:g}, so the t of `step` cannot go on from it. Give a dt that divides it, or keep the fit's."
        )
    return replace(
        model,
        step=_later(model.step, steps),
        rates=_later(model.rates, time),
        transitions={name: replace(own, rate=_later(own.rate, time)) for name, own in model.transitions.items()},
        stop=_later(model.stop, steps),
        events={name: _later(event, steps) for name, event in model.events.items()},
    )


def _read_states(given: Any, model: Model, sets: int) -> tuple[float, dict[str, np.ndarray]]:
    """The time of the states, and each of their arrays with the sets along its first axis."""
    try:
        time = int(given["step"]) * float(given.get("dt", model.dt))
        arrays = {part["name"]: np.array(part["values"], float).astype(part["type"]) for part in given["parts"]}
        if model.init and all(len(array) == sets for array in arrays.values()):
            return time, arrays
    except (KeyError, TypeError, ValueError, AttributeError):
        pass
    raise read.refuse("sample.state", given, 'give "last", with a fit of this model as the table')


def _with_the_fits_constants(model: Model, axis: Axis, keys: np.ndarray, precision: object) -> tuple[Model, Axis]:
    """`prepare` is done again, as the parameters may be others now, but with the draws that each set had in the fit."""
    own_prepare = model.prepare
    if own_prepare is None or not takes_rng(own_prepare):
        raise SweepError("The fit's model makes random constants in `prepare`, and this one does not.")

    def prepare(p: Params) -> Mapping[str, Any]:
        if jnp.result_type(float) != precision:
            raise SweepError(f"The fit's random constants were drawn in {precision}, so give precision={precision}.")
        rng = Rng(tuple(getattr(p, PREPARED_BY).astype(np.uint32)), PREPARE_STEP, cpu=False)
        return call_prepare(own_prepare, p, rng)

    words = list(keys.astype(np.int32))
    model = replace(model, prepare=prepare, params={**model.params, PREPARED_BY: Param(np.zeros(2), integer=True)})
    return model, replace(axis, values=axis.values | {PREPARED_BY: axis.labels}, tables={PREPARED_BY: words})


def from_state(model: Model, axis: Axis, given: Any) -> tuple[Model, Axis]:
    """Each set of a sample starts from its own state, whose arrays become parameters of the model."""
    if Dynamics(model).remembers_the_past:
        raise SweepError(
            "With `delays`, what comes next depends on the past, and a fit keeps only the last state. Leave out "
            "sample.state, and run the model from time 0."
        )
    time, arrays = _read_states(given, model, len(axis.labels))
    arrays = without_counts(model, arrays)
    if PREPARED_BY in arrays:
        model, axis = _with_the_fits_constants(model, axis, arrays.pop(PREPARED_BY), given.get("precision"))
    own_init = model.init
    assert own_init
    tables = {}
    params = {}
    types = {}
    for number, array in enumerate(arrays.values()):
        name = f"_state_{number}"
        is_whole = array.dtype.kind != "f"
        # Whole numbers go as int32, whose bits serve for the words of a random key too.
        tables[name] = list(array.astype(np.int32) if is_whole else array)
        params[name] = Param(tables[name][0].astype(float), integer=is_whole)
        types[name] = array.dtype if is_whole else np.dtype(float)

    @functools.wraps(own_init)
    def init(p: Params, rng: Any) -> State:
        like = named_arrays(own_init(p, rng), "init")
        shapes = [leaf.shape for leaf in jax.tree.leaves(like)]
        if layout_of(like) != list(arrays) or shapes != [array.shape[1:] for array in arrays.values()]:
            raise SweepError(f"The fit's state ({', '.join(arrays)}) is not that of this model.")
        leaves = [getattr(p, name).astype(float if dtype.kind == "f" else dtype) for name, dtype in types.items()]
        return jax.tree.unflatten(jax.tree.structure(like), leaves)

    later = replace(_going_on(model, time), params={**model.params, **params}, init=init)
    values = axis.values | dict.fromkeys(tables, axis.labels)
    return later, replace(axis, values=values, tables=axis.tables | tables, spec=axis.spec | {"state": given})
