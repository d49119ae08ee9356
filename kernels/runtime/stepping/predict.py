"""A model's predictions of observed series, with every draw replaced by its mean."""

from typing import Any

import jax
import jax.numpy as jnp

from sweep.kernels.draws import Means
from sweep.kernels.elements import first_element, locate, take
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, State
from sweep.kernels.runtime.system import Checked, System, Watch

from .program import choose


def _read(model: Model, values: State, names: tuple[str, ...], what: str) -> jax.Array:
    found = [take(model, values, name, f"{what} in columns:") for name in names]
    for name, value in zip(names, found, strict=True):
        if not isinstance(value, jax.Array) or value.shape:
            advice = (
                f" Name an element, as in {first_element(model, name, value.shape)}."
                if isinstance(value, jax.Array)
                else ""
            )
            raise SweepError(f"The {what} {name!r} is not one number a run, so a column cannot stand for it.{advice}")
    return jnp.stack([value.astype(float) for value in found])


def _reset(model: Model, state: State, names: tuple[str, ...], values: jax.Array) -> State:
    shapes, state = {name: getattr(value, "shape", ()) for name, value in state.items()}, dict(state)
    for key, value in zip(names, values, strict=True):
        name, at = locate(model, key, shapes, "state variable in columns:")
        value = value.astype(state[name].dtype)
        state[name] = state[name].at[at].set(value) if at else value
    return state


def predict(system: System, names: tuple[str, ...], observed: jax.Array, one_step: bool) -> Checked:
    """Predictions shaped like `observed` (time from 0, variable), which is NaN where missing, and each time's fault.

    With `one_step`, each observed variable is reset to the data before the next step. Hidden stages, and variables
    whose count is missing, are carried by the model.
    """

    def look(state: State, t: Any, seen: jax.Array, watch: Watch) -> tuple[State, jax.Array]:
        if not one_step:
            return state, _read(system.model, watch(system.at(t).outputs(state)), names, "output")
        predicted = _read(system.model, state, names, "state variable")
        return _reset(system.model, state, names, jnp.where(jnp.isnan(seen), predicted, seen)), predicted

    def step(carry: tuple[State, Any, Any], now: tuple[Any, jax.Array]) -> tuple[tuple[State, Any, Any], Checked]:
        (state, stopped, fault), (t, seen) = carry, now
        watch, stop = Watch(fault), None if one_step else system.model.stop
        if stop:
            stopped |= watch(system.at(t - 1).holds("stop", stop, state, t - 1), unless=stopped)
        after = watch(system.step(state, t, Means()), unless=stopped)
        after, predicted = look(choose(stopped, state, after) if stop else after, t, seen, watch)
        return (after, stopped, watch.fault), Checked(predicted, watch.fault)

    watch = Watch(jnp.int32(0), system.fault)
    state, first = look(watch(system.start(Means())), 0, observed[0], watch)
    times = jnp.arange(1, len(observed), dtype=jnp.int32)
    _, rest = jax.lax.scan(step, (state, jnp.bool_(False), watch.fault), (times, observed[1:]))
    return jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), Checked(first, watch.fault), rest)
