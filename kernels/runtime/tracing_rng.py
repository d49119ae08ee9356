"""The `rng` that a model is traced with. It records each draw as one primitive, and leaves the sampling for later.

So a model's jaxprs hold none of our samplers, and serve both for simulation and for the deterministic skeleton.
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
from sweep.kernels.draws.shapes import read_length
from sweep.kernels.errors import SweepError, unknown

from .jaxprs import Equation

METHODS = tuple(name for name in vars(Rng) if not name.startswith("_"))

# The name and options of this primitive are hashed into a model's identity, so they cannot change.
draw_p = Primitive("draw")
draw_p.def_abstract_eval(lambda *arguments, method, size, shape, dtype: jax.core.ShapedArray(shape, dtype))


def make_draw(equation: Equation, arguments: list[jax.Array], rng: Any) -> jax.Array:
    """Carry out the draw that a `draw_p` equation records. `rng` is an `Rng`, or `Means` for the draw's mean."""
    method = equation.params["method"]
    if method == "key":
        return jax.random.key_data(rng.key())
    if method == "permutation":
        return rng.permutation(equation.params["shape"][-1], equation.params["size"])
    return getattr(rng, method)(*arguments, size=equation.params["size"])


def _usage(method: str) -> str:
    """Return how to call a method of `rng`, for a message."""
    names = list(inspect.signature(getattr(Rng, method)).parameters)[1:]
    return f"rng.{method}({', '.join(names).replace('size', 'size=()')})"


def _usage_error(method: str, problem: str) -> SweepError:
    """Build the error for a wrong call of a method of `rng`."""
    scaling = " To shift or scale a draw, write mean + sd * rng.normal()." if method in ("normal", "uniform") else ""
    return SweepError(f"{problem}. Use it as {_usage(method)}.{scaling}")


def _read_size(method: str, size: object) -> tuple[int, ...]:
    """Check a draw's `size`, and return it as a shape."""
    sizes = tuple(size) if isinstance(size, tuple | list) else () if size is None else (size,)
    if not all(isinstance(size, Integral) and int(size) >= 0 for size in sizes):
        problem = "A draw's size must be fixed whole numbers; if it is a parameter, declare that with structural=True"
        raise _usage_error(method, problem)
    return tuple(map(int, sizes))


class TracingRng:
    """A stand-in for `Rng` during tracing. Each method checks its arguments and binds one `draw_p` primitive."""

    def __init__(self) -> None:
        self._trace = get_opaque_trace_state()

    def __getattr__(self, method: str) -> Callable[..., jax.Array]:
        if method.startswith("_"):
            raise AttributeError(method)
        if method not in METHODS:
            problem = unknown("method of rng:", method, METHODS)
            raise SweepError(f"{problem} For any other, give rng.key() to a sampler in jax.random.")
        return lambda *arguments, **keywords: self._record_draw(method, arguments, keywords)

    def _record_draw(self, method: str, arguments: tuple[object, ...], keywords: dict[str, object]) -> jax.Array:
        """Check one call of a method of `rng`, and record it in the trace."""
        if get_opaque_trace_state() != self._trace:
            raise SweepError(
                "It draws from `rng` inside a JAX loop, branch or vmap, where every pass would get the same "
                "numbers. Draw outside it, as in rng.normal(10), and pass the draws in."
            )
        try:
            bound = inspect.signature(getattr(Means(), method)).bind(*arguments, **keywords)
        except TypeError as error:
            raise _usage_error(method, str(error).capitalize()) from error
        if method == "key":
            words = draw_p.bind(method=method, size=(), shape=(2,), dtype=np.dtype(np.uint32))
            return jax.random.wrap_key_data(words, impl="threefry2x32")
        bound.apply_defaults()
        size = _read_size(method, bound.arguments.pop("size"))
        if method == "permutation":
            shape = (*size, read_length(bound.arguments["n"]))
            return draw_p.bind(method=method, size=size, shape=shape, dtype=np.dtype(np.int32))
        values = [jnp.asarray(value, float) for value in bound.arguments.values() if value is not None]
        # Only the draw's shape is needed, and its mean, where there is one, is quicker to trace.
        rng = Rng((np.uint32(0),) * 2, 0) if method == "choice" else Means()
        if (
            method == "choice"
            and len(values) > 1
            and isinstance(n := bound.arguments["n"], Integral)
            and values[1].shape[-1:] != (n,)
        ):
            raise _usage_error(method, f"There are {n} choices, and the probabilities have the shape {values[1].shape}")
        if method == "choice" and np.ndim(bound.arguments["n"]) and len(values) == 1 and not size:
            raise _usage_error(method, "It gives an index, so n is a count: write values[rng.choice(len(values))]")
        result = jax.eval_shape(lambda *values: getattr(rng, method)(*values, size=size), *values)
        return draw_p.bind(*values, method=method, size=size, shape=result.shape, dtype=result.dtype)
