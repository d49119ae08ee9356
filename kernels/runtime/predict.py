"""A model's predictions of observed series, with every draw replaced by its mean."""

from typing import Any

import jax
import jax.numpy as jnp

from ..draws import Means
from ..errors import SweepError, unknown
from ..model import State
from .program import choose
from .system import Checked, System, Watch


def _read(values: State, names: tuple[str, ...], what: str) -> jax.Array:
    for name in names:
        if name not in values:
            raise unknown(f"{what} in columns:", name, values)
        if not isinstance(values[name], jax.Array) or values[name].shape:
            raise SweepError(f"The {what} {name!r} is not one number a run, so a column cannot stand for it.")
    return jnp.stack([values[name].astype(float) for name in names])


def predict(system: System, names: tuple[str, ...], observed: jax.Array, one_step: bool) -> Checked:
    """Predictions shaped like `observed` (time from 0, variable), which is NaN where missing, and each time's fault.

    With `one_step`, each observed variable is reset to the data before the next step. Hidden stages, and variables
    whose count is missing, are carried by the model.
    """

    def look(state: State, seen: jax.Array, watch: Watch) -> tuple[State, jax.Array]:
        if not one_step:
            return state, _read(watch(system.outputs(state)), names, "output")
        predicted = _read(state, names, "state variable")
        reset = jnp.where(jnp.isnan(seen), predicted, seen)
        return {**state, **{name: reset[i].astype(state[name].dtype) for i, name in enumerate(names)}}, predicted

    def step(carry: tuple[State, Any, Any], now: tuple[Any, jax.Array]) -> tuple[tuple[State, Any, Any], Checked]:
        (state, stopped, fault), (t, seen) = carry, now
        watch, stop = Watch(fault), None if one_step else system.model.stop
        if stop:
            stopped |= watch(system.holds("stop", stop, state, t - 1), unless=stopped)
        after = watch(system.step(state, t, Means()), unless=stopped)
        after, predicted = look(choose(stopped, state, after) if stop else after, seen, watch)
        return (after, stopped, watch.fault), Checked(predicted, watch.fault)

    watch = Watch(jnp.int32(0), system.fault)
    state, first = look(watch(system.start(Means())), observed[0], watch)
    times = jnp.arange(1, len(observed), dtype=jnp.int32)
    _, rest = jax.lax.scan(step, (state, jnp.bool_(False), watch.fault), (times, observed[1:]))
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), Checked(first, watch.fault), rest)
