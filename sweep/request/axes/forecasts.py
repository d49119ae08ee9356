"""Forecasts: sweeps that go on from a fit's last census, with its states, its time and its series."""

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
from sweep.kernels.runtime.parameter_supply import PREPARE_STEP, PREPARED_BY
from sweep.kernels.runtime.tracing.contract import call_prepare, named_arrays, takes_rng, without_counts
from sweep.store.variables import stored_request
from sweep.tables.time_steps import DAYS_PER_MONTH, TimeGrid
from sweep.tables.times import Times

from .design import Axis
from .forcing import Calendar, Forcing, stored_value

_MAX_MISS = 0.25  # Starting states that are nearer to the last census add under about 7% to a first step's variance.


@dataclass(frozen=True)
class Forecast:
    """The starting point of a forecast: one series of a fit with hidden states, whose last census is time 0."""

    fit: xr.Dataset

    @classmethod
    def from_fit(cls, fit: xr.Dataset, series: object) -> "Forecast":
        """Select one `series` of a fit, which must have estimated the hidden state."""
        if "last_state" not in fit:
            raise SweepError(
                'sample.state="last" needs the hidden state, which a fit with prediction="filter" estimates. So does '
                "one by `statistics`, unless the state is too large to keep for every draw."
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
        """The fit's time step, which the forecast need not keep."""
        return self._request.get("dt", 1)

    @property
    def _last_step(self) -> int:
        """The model's step at the fit's last census."""
        return self.fit.attrs["last_step"]

    @cached_property
    def _series(self) -> dict[str, Forcing]:
        """The time series in the fit's `params`, from its step 0."""
        given = self._request["params"].items()
        return {name: Forcing.from_plain(value) for name, value in given if isinstance(value, dict)}

    def _time_grid(self) -> TimeGrid:
        """The time grid of the censuses, with the last census as its step 0."""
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
        """The value at the last census of each parameter that the fit took from data, where there was one."""
        last_values = {}
        for name, series in self._series.items():
            remaining = series.from_step(self._last_step, self._dt).rows
            if len(remaining):
                last_values[name] = remaining[0]
        for name in self._request["fit"].get("inputs", ()):
            values = np.atleast_1d(self.fit.coords.get(f"input_{name}", []))
            # A fit needs no input at its last census, and fills in a missing one with the value before.
            if len(values) == 1 or (len(values) > 1 and values[-1] != values[-2]):
                last_values[name] = values[-1]
        return last_values

    @property
    def calendar(self) -> Calendar:
        """The time axis to which the forecast's series are aligned, with the last census as its step 0."""
        time_grid = self._time_grid()
        return Calendar(
            time_grid, time_grid.format_time(0), self._dt, "the last census", self._values_at_the_last_census()
        )

    def inherited(self) -> dict[str, Any]:
        """The fit's series that go on past its last census, from there on, as a stored request holds them."""
        later = {name: series.from_step(self._last_step, self._dt) for name, series in self._series.items()}
        return {name: stored_value(series) for name, series in later.items() if series.beyond or len(series.rows) > 1}

    def in_phase(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """The sweep's `params`, in which a cycle that is the same as the fit's goes on from where the fit left off.

        Another cycle of the same length starts anew, with a warning if that may put it out of phase.
        """
        params = dict(given)
        for name, cycle in self._series.items():
            new = given.get(name)
            if cycle.beyond != "repeat" or not isinstance(new, Forcing) or new.beyond != "repeat":
                continue
            continued = cycle.from_step(self._last_step, self._dt)
            if new.has_same_rows(cycle, self._dt):
                params[name] = continued
                continue
            is_in_phase = continued.has_same_rows(new, self._dt) or continued.has_same_rows(cycle, self._dt)
            if len(new.rows) == len(cycle.rows) and not is_in_phase:
                rows_in = self._last_step // cycle.stride(self._dt) % len(cycle.rows)
                warnings.warn(
                    f"The cycle that is given for {name} starts anew at the last census, where the fit's own was "
                    f"{rows_in} row(s) in. Begin it with the value for that time.",
                    SweepWarning,
                    stacklevel=2,
                )
        return params

    def states(self, dt: float, supplied: Collection[str]) -> dict[str, Any]:
        """The state of each draw at the last census, as a stored request holds `sample.state`.

        A parameter that the fit took from data is refused unless it is inherited, or is among `supplied`, the
        parameters that the forecast gives values. `dt` is the forecast's time step.
        """
        from_data = (*self._request["fit"].get("inputs", ()), *self._series)
        missing = [name for name in from_data if name not in supplied and name not in self.inherited()]
        if missing:
            raise SweepError(
                f"The fit took {missing[0]} from data, so a forecast needs its values from the last census on. Give "
                f"params.{missing[0]}, as a number or a series."
            )
        if (miss := float(self.fit.get("last_state_miss", 0))) > _MAX_MISS:
            warnings.warn(
                f"The forecast starts from simulations that miss the last census by {miss:.2g} times the usual change "
                "between censuses, so its first steps are too uncertain, and may be off. Fit with more `simulations`, "
                'or with prediction="filter", which follows the counts.',
                SweepWarning,
                stacklevel=2,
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


def state_leaf_names(state: State) -> list[str]:
    """The names of a state's arrays."""
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in jax.tree.leaves_with_path(state)]


def _shift_time(function: Callable[..., Any] | None, offset: float) -> Any:
    """Wrap a function of (state, p, t, ...) so that `offset` is added to its `t`. None stays None."""
    if function is None:
        return None

    @functools.wraps(function)
    def shifted(state: State, p: Params, t: jax.Array, *rest: Any) -> Any:
        return function(state, p, t + offset, *rest)

    return shifted


def _model_from_time(model: Model, time: float) -> Model:
    """The model with its clock started at `time`. Rates are shifted by that time, and other functions by its steps."""
    steps = math.floor(time / model.dt + 1e-6)
    if model.step and not math.isclose(steps * model.dt, time, rel_tol=1e-6):
        raise SweepError(
            f"The last census is at the model's time {time:g}, which is not a whole number of steps of "
            f"dt={model.dt:g}, so the t of `step` cannot go on from it. Give a dt that divides it, or keep the fit's."
        )
    return replace(
        model,
        step=_shift_time(model.step, steps),
        rates=_shift_time(model.rates, time),
        diffusion=_shift_time(model.diffusion, time),
        common_noise={name: _shift_time(source, time) for name, source in model.common_noise.items()},
        transitions={
            name: replace(transition, rate=_shift_time(transition.rate, time))
            for name, transition in model.transitions.items()
        },
        stop=_shift_time(model.stop, steps),
        events={name: _shift_time(event, steps) for name, event in model.events.items()},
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


def _with_fitted_constants(model: Model, axis: Axis, keys: np.ndarray, precision: object) -> tuple[Model, Axis]:
    """Make `prepare` repeat the draws that each parameter set had in the fit, from the random `keys` of those sets.

    It is run again, and its results are not reused, because the sweep may change the parameters.
    """
    original_prepare = model.prepare
    if original_prepare is None or not takes_rng(original_prepare):
        raise SweepError("The fit's model makes random constants in `prepare`, and this one does not.")

    def prepare(p: Params) -> Mapping[str, Any]:
        if jnp.result_type(float) != precision:
            raise SweepError(f"The fit's random constants were drawn in {precision}, so give precision={precision}.")
        rng = Rng(tuple(getattr(p, PREPARED_BY).astype(np.uint32)), PREPARE_STEP, cpu=False)
        return call_prepare(original_prepare, p, rng)

    words = list(keys.astype(np.int32))
    model = replace(model, prepare=prepare, params={**model.params, PREPARED_BY: Param(np.zeros(2), integer=True)})
    return model, replace(axis, values=axis.values | {PREPARED_BY: axis.labels}, tables={PREPARED_BY: words})


def with_starting_states(model: Model, axis: Axis, given: Any) -> tuple[Model, Axis]:
    """Start each set of a sample from its own state, with the model's clock going on from the time of those states.

    `given` is the stored form of `sample.state`. The state's arrays become parameters, which the axis sets. A model
    with `delays` is refused.
    """
    if Dynamics(model).remembers_the_past:
        raise SweepError(
            "With `delays`, what comes next depends on the past, and a fit keeps only the last state. Leave out "
            "sample.state, and run the model from time 0."
        )
    time, arrays = _read_states(given, model, len(axis.labels))
    arrays = without_counts(model, arrays)
    if PREPARED_BY in arrays:
        model, axis = _with_fitted_constants(model, axis, arrays.pop(PREPARED_BY), given.get("precision"))
    original_init = model.init
    assert original_init
    tables = {}
    params = {}
    types = {}
    for number, array in enumerate(arrays.values()):
        name = f"_state_{number}"
        is_integer = array.dtype.kind != "f"
        # Integers go as int32, whose bits serve for the words of a random key too.
        tables[name] = list(array.astype(np.int32) if is_integer else array)
        params[name] = Param(tables[name][0].astype(float), integer=is_integer)
        types[name] = array.dtype if is_integer else np.dtype(float)

    @functools.wraps(original_init)
    def init(p: Params, rng: Rng) -> State:
        template = named_arrays(original_init(p, rng), "init")
        shapes = [leaf.shape for leaf in jax.tree.leaves(template)]
        if state_leaf_names(template) != list(arrays) or shapes != [array.shape[1:] for array in arrays.values()]:
            raise SweepError(f"The fit's state ({', '.join(arrays)}) is not that of this model.")
        leaves = [getattr(p, name).astype(float if dtype.kind == "f" else dtype) for name, dtype in types.items()]
        return jax.tree.unflatten(jax.tree.structure(template), leaves)

    later = replace(_model_from_time(model, time), params={**model.params, **params}, init=init)
    values = axis.values | dict.fromkeys(tables, axis.labels)
    return later, replace(axis, values=values, tables=axis.tables | tables, spec=axis.spec | {"state": given})
