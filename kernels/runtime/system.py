"""A model bound to one run's parameters, with its mistakes turned into clear errors."""

import traceback
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from ..errors import SweepError
from ..model import Model, Params, State

_BRANCHED = (jax.errors.ConcretizationTypeError, jax.errors.TracerIntegerConversionError)


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call one of a model's functions. If it fails, say where and why in a paragraph."""
    try:
        return function(*arguments)
    except SweepError:
        raise
    except Exception as error:
        file = getattr(getattr(function, "__code__", None), "co_filename", None)
        frames = [frame for frame in traceback.extract_tb(error.__traceback__) if frame.filename == file]
        place = f" at {file}, line {frames[-1].lineno} (`{frames[-1].line}`)" if frames else ""
        if isinstance(error, _BRANCHED):
            why = (
                "it uses a traced value, one that differs between runs or steps, where Python needs a plain one: in "
                "`if`, `and`, `max`, `range` or `math`. Use jnp.where(condition, a, b), `&` and the jnp functions, "
                "or declare the parameter with structural=True"
            )
        elif isinstance(error, jax.errors.TracerArrayConversionError):
            why = "it gives a traced value to NumPy. Use jax.numpy (jnp) in its place"
        else:
            why = f"{type(error).__name__}: {str(error).partition(chr(10))[0].rstrip('.')}"
        raise SweepError(f"The model's `{getattr(function, '__name__', function)}` failed{place}: {why}.") from error


def _arrays(values: Any, source: str) -> State:
    """A dict of arrays, with floats in the run's precision."""
    if not isinstance(values, Mapping):
        raise SweepError(f"The model's `{source}` returned {type(values).__name__}. Return a dict, such as {{'N': N}}.")

    def convert(leaf: Any) -> jax.Array:
        array = call(jnp.asarray, leaf)
        return array.astype(float) if jnp.issubdtype(array.dtype, jnp.floating) else array

    return jax.tree.map(convert, dict(values))


def prepare(model: Model, values: Mapping[str, Any]) -> State:
    """What the model makes from its parameters before the loop."""
    return _arrays(call(model.prepare, Params(values)), "prepare") if model.prepare else {}


class System:
    """One run of a model. `values` holds its parameters and what `prepare` made of them."""

    def __init__(self, model: Model, values: Mapping[str, Any]) -> None:
        self.model, self.p = model, Params(values)

    def start(self, rng: Any, spare_rng: Callable[[], Any]) -> State:
        """The state at time 0, with whole numbers made floats where a step would make them so."""
        if self.model.init is None:
            return {}
        state = _arrays(call(self.model.init, self.p, rng), "init")
        while not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in jax.tree.leaves(state)):
            after = jax.eval_shape(lambda now: self._step(now, jnp.int32(1), spare_rng()), state)
            widened = jax.tree.map(lambda a, b: a.astype(jnp.promote_types(a.dtype, b.dtype)), state, after)
            if jax.tree.all(jax.tree.map(lambda a, b: a.dtype == b.dtype, state, widened)):
                break
            state = widened
        return state

    def step(self, state: State, t: Any, rng: Any) -> State:
        """The state at time t, from that at t - 1."""
        return jax.tree.map(lambda new, old: new.astype(old.dtype), self._step(state, t, rng), state)

    def _step(self, state: State, t: Any, rng: Any) -> State:
        if self.model.step is None:
            return state
        after = _arrays(call(self.model.step, dict(state), self.p, t, rng), "step")
        for name in sorted({*state, *after}):
            was, now = (jax.tree.map(jnp.shape, each[name]) if name in each else "absent" for each in (state, after))
            if was != now:
                raise SweepError(
                    f"The model's state changes shape: {name!r} is {was} after `init` and {now} after `step`. "
                    "Return the same names, with the same shapes, from both."
                )
        return after

    def outputs(self, state: State) -> State:
        """What observers see, as floats."""
        values = _arrays(call(self.model.outputs, dict(state), self.p), "outputs") if self.model.outputs else state
        return {name: call(jnp.asarray, value, float) for name, value in values.items()}

    def holds(self, condition: Callable[..., Any], state: State, *time: Any) -> jax.Array:
        """The truth of one of the model's conditions."""
        truth = jnp.asarray(call(condition, state, self.p, *time), bool)
        if truth.shape:
            raise SweepError(
                f"The model's condition `{getattr(condition, '__name__', condition)}` gives an array of shape "
                f"{truth.shape}. Reduce it to one true or false, with .any() or .all()."
            )
        return truth
