"""A model's predictions of observed series, with every draw replaced by its mean."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp

from ..draws import Means
from ..errors import SweepError, unknown
from ..model import Model, State
from .program import choose
from .system import System, prepare


def bind(model: Model, values: Mapping[str, Any]) -> System:
    return System(model, {**values, **prepare(model, values)})


def _read(values: State, names: tuple[str, ...], what: str) -> jax.Array:
    for name in names:
        if name not in values:
            raise unknown(f"{what} in columns:", name, values)
        if not isinstance(values[name], jax.Array) or values[name].shape:
            raise SweepError(f"The {what} {name!r} is not one number a run, so a column cannot stand for it.")
    return jnp.stack([values[name].astype(float) for name in names])


def predict(system: System, names: tuple[str, ...], observed: jax.Array, one_step: bool) -> jax.Array:
    """Predictions shaped like `observed` (time from 0, variable), which is NaN where missing.

    With `one_step`, each observed variable is reset to the data before the next step. Hidden stages, and variables
    whose count is missing, are carried by the model.
    """

    def look(state: State, seen: jax.Array) -> tuple[State, jax.Array]:
        if not one_step:
            return state, _read(system.outputs(state), names, "output")
        predicted = _read(state, names, "state variable")
        reset = jnp.where(jnp.isnan(seen), predicted, seen)
        return {**state, **{name: reset[i].astype(state[name].dtype) for i, name in enumerate(names)}}, predicted

    def step(carry: tuple[State, Any], now: tuple[Any, jax.Array]) -> tuple[tuple[State, Any], jax.Array]:
        (state, stopped), (t, seen) = carry, now
        after = system.step(state, t, Means())
        if system.model.stop and not one_step:
            stopped |= system.holds(system.model.stop, state, t - 1)
            after = choose(stopped, state, after)
        after, predicted = look(after, seen)
        return (after, stopped), predicted

    state, first = look(system.start(Means(), Means), observed[0])
    times = jnp.arange(1, len(observed), dtype=jnp.int32)
    _, rest = jax.lax.scan(step, (state, jnp.bool_(False)), (times, observed[1:]))
    return jnp.concatenate([first[None], rest])
