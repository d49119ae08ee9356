"""The `rng` that a model is traced with. It notes each draw as one operation, and leaves the drawing for later.

So a model's traced code holds none of our samplers, and serves both to simulate and to predict means.
"""

import inspect
from collections.abc import Callable
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, get_opaque_trace_state

from sweep.kernels.draws import Means, Rng
from sweep.kernels.errors import SweepError, unknown

METHODS = tuple(name for name in vars(Rng) if not name.startswith("_"))

draw_p = Primitive("draw")
draw_p.def_abstract_eval(lambda *arguments, method, size, shape, dtype: jax.core.ShapedArray(shape, dtype))


def make_draw(equation: Any, arguments: list[Any], rng: Any) -> jax.Array:
    """Carry out a noted draw."""
    method = equation.params["method"]
    if method == "key":
        return jax.random.key_data(rng.key())
    return getattr(rng, method)(*arguments, size=equation.params["size"])


def _usage(method: str) -> str:
    names = list(inspect.signature(getattr(Rng, method)).parameters)[1:]
    return f"rng.{method}({', '.join(names).replace('size', 'size=()')})"


def _misused(method: str, problem: str) -> SweepError:
    scaling = " To shift or scale a draw, write mean + sd * rng.normal()." if method in ("normal", "uniform") else ""
    return SweepError(f"{problem}. Use it as {_usage(method)}.{scaling}")


def _read_size(method: str, size: Any) -> tuple[int, ...]:
    sizes = tuple(size) if isinstance(size, tuple | list) else () if size is None else (size,)
    if not all(isinstance(size, Integral) and int(size) >= 0 for size in sizes):
        problem = "A draw's size must be fixed whole numbers; if it is a parameter, declare that with structural=True"
        raise _misused(method, problem)
    return tuple(map(int, sizes))


class NotingRng:
    def __init__(self) -> None:
        self._trace = get_opaque_trace_state()

    def __getattr__(self, method: str) -> Callable[..., jax.Array]:
        if method.startswith("_"):
            raise AttributeError(method)
        if method not in METHODS:
            problem = unknown("method of rng:", method, METHODS)
            raise SweepError(f"{problem} For any other, give rng.key() to a sampler in jax.random.")
        return lambda *arguments, **keywords: self._note(method, arguments, keywords)

    def _note(self, method: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> jax.Array:
        if get_opaque_trace_state() != self._trace:
            raise SweepError(
                "It draws from `rng` inside a JAX loop, branch or vmap, where every pass would get the same "
                "numbers. Draw outside it, as in rng.normal(10), and pass the draws in."
            )
        try:
            bound = inspect.signature(getattr(Means(), method)).bind(*arguments, **keywords)
        except TypeError as error:
            raise _misused(method, str(error).capitalize()) from error
        if method == "key":
            words = draw_p.bind(method=method, size=(), shape=(2,), dtype=np.dtype(np.uint32))
            return jax.random.wrap_key_data(words, impl="threefry2x32")
        bound.apply_defaults()
        size = _read_size(method, bound.arguments.pop("size"))
        values = [jnp.asarray(value, float) for value in bound.arguments.values() if value is not None]
        # The mean is quicker to trace than the draw, where there is one.
        rng = Rng((np.uint32(0),) * 2, 0) if method == "choice" else Means()
        if (
            method == "choice"
            and len(values) > 1
            and isinstance(n := bound.arguments["n"], Integral)
            and values[1].shape[-1:] != (n,)
        ):
            raise _misused(method, f"There are {n} choices, and the chances have the shape {values[1].shape}")
        if method == "choice" and np.ndim(bound.arguments["n"]) and len(values) == 1 and not size:
            raise _misused(method, "It gives an index, so n is a count: write values[rng.choice(len(values))]")
        like = jax.eval_shape(lambda *values: getattr(rng, method)(*values, size=size), *values)
        return draw_p.bind(*values, method=method, size=size, shape=like.shape, dtype=like.dtype)
