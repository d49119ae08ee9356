"""Each operation with one more, last, axis. A rule that returns None leaves the operation to `jax.vmap`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from sweep.kernels.runtime import jaxprs

from .values import Lanes, plain, shape_of, spread, varies

ELEMENTWISE = set(
    """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj convert_element_type copy
    cos cosh digamma div eq eq_to erf erf_inv erfc exp exp2 expm1 floor ge gt igamma igammac imag integer_pow is_finite
    le le_to lgamma log log1p log2 logistic lt lt_to max min mul ne neg nextafter not or pow real rem round rsqrt
    select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh sqrt square stop_gradient sub tan
    tanh xor""".split()  # noqa: SIM905
)
# These name the axes that they act on, counting from the first.
_ALONG_AXES = set(
    """argmax argmin concatenate cumlogsumexp cummax cummin cumprod cumsum reduce_and reduce_max reduce_min reduce_or
    reduce_prod reduce_sum rev sort split squeeze stack unstack""".split()  # noqa: SIM905
)
_IN_FULL = {"select_n": slice(1, None), "clamp": slice(1, 2), "add_any": slice(None)}  # operands that cannot be lone

Rule = Callable[[Any, list[Any], int], list[Any] | None]


def _elementwise(equation: Any, inputs: list[Any], runs: int) -> list[Any]:
    shape = (*equation.outvars[0].aval.shape, runs)

    def operand(value: Any) -> Any:
        """A lone number that all runs share can stand as it is."""
        own = len(shape_of(value))
        if jnp.shape(plain(value)) == () or (varies(value) and value.array.shape == shape):
            return plain(value)
        return jax.lax.broadcast_in_dim(plain(value), shape, (*range(own), *[len(shape) - 1] * varies(value)))

    operands = list(map(operand, inputs))
    if whole := _IN_FULL.get(equation.primitive.name):
        operands[whole] = [jnp.broadcast_to(each, shape) for each in operands[whole]]
    return jaxprs.bind(equation, operands)


def _bitcast(equation: Any, inputs: list[Any], runs: int) -> list[Any] | None:
    return _elementwise(equation, inputs, runs) if shape_of(inputs[0]) == equation.outvars[0].aval.shape else None


def _along_axes(equation: Any, inputs: list[Any], runs: int) -> list[Any]:
    return jaxprs.bind(equation, [spread(each, runs) for each in inputs])


def _broadcast(equation: Any, inputs: list[Any], runs: int) -> list[Any]:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return [jax.lax.broadcast_in_dim(inputs[0].array, (*shape, runs), (*axes, len(shape)))]


def _reshape(equation: Any, inputs: list[Any], runs: int) -> list[Any]:
    order = equation.params["dimensions"]
    return [jax.lax.reshape(inputs[0].array, (*equation.params["new_sizes"], runs), order and (*order, len(order)))]


def _transpose(equation: Any, inputs: list[Any], runs: int) -> list[Any]:
    order = equation.params["permutation"]
    return [jax.lax.transpose(inputs[0].array, (*order, len(order)))]


def _slice(equation: Any, inputs: list[Any], runs: int) -> list[Any]:
    starts, limits, strides = (equation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return [jax.lax.slice(inputs[0].array, (*starts, 0), (*limits, runs), strides and (*strides, 1))]


def _pad(equation: Any, inputs: list[Any], runs: int) -> list[Any] | None:
    array, fill = inputs
    config = (*equation.params["padding_config"], (0, 0, 0))
    return None if varies(fill) else [jax.lax.pad(array.array, plain(fill), config)]


def _shared_starts(starts: list[Any]) -> list[Any]:
    return [*map(plain, starts), jnp.zeros((), jnp.result_type(plain(starts[0])) if starts else int)]


def _dynamic_slice(equation: Any, inputs: list[Any], runs: int) -> list[Any] | None:
    array, *starts = inputs
    if any(map(varies, starts)):
        return None
    sizes = (*equation.params["slice_sizes"], runs)
    return jaxprs.bind(equation, [array.array, *_shared_starts(starts)], slice_sizes=sizes)


def _dynamic_update_slice(equation: Any, inputs: list[Any], runs: int) -> list[Any] | None:
    array, update, *starts = inputs
    if any(map(varies, starts)):
        return None
    return jaxprs.bind(equation, [spread(array, runs), spread(update, runs), *_shared_starts(starts)])


def _gather(equation: Any, inputs: list[Any], runs: int) -> list[Any] | None:
    (array, indexes), axes = inputs, equation.params["dimension_numbers"]
    if varies(indexes):
        return None
    axes = axes._replace(offset_dims=(*axes.offset_dims, equation.outvars[0].aval.ndim))
    sizes = (*equation.params["slice_sizes"], runs)
    return jaxprs.bind(equation, [array.array, plain(indexes)], dimension_numbers=axes, slice_sizes=sizes)


def _scatter(equation: Any, inputs: list[Any], runs: int) -> list[Any] | None:
    (array, indexes, updates), axes = inputs, equation.params["dimension_numbers"]
    if varies(indexes):
        return None
    axes = axes._replace(update_window_dims=(*axes.update_window_dims, len(shape_of(updates))))
    return jaxprs.bind(equation, [spread(array, runs), plain(indexes), spread(updates, runs)], dimension_numbers=axes)


def _dot(equation: Any, inputs: list[Any], runs: int) -> list[Any] | None:
    """With a matrix that all runs share, one product of matrices serves them all."""
    (left, right), (summed, paired) = inputs, equation.params["dimension_numbers"]
    if varies(left) and varies(right):
        return None
    if varies(right):
        return jaxprs.bind(equation, [plain(left), right.array])
    (product,) = jaxprs.bind(equation, [plain(right), left.array], dimension_numbers=(summed[::-1], paired[::-1]))
    first, count = len(paired[0]), len(shape_of(right)) - len(paired[1]) - len(summed[1])
    return [jnp.moveaxis(product, range(first, first + count), range(-count - 1, -1))]


RULES: dict[str, Rule] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    **dict.fromkeys(_ALONG_AXES, _along_axes),
    **dict.fromkeys(("scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"), _scatter),
    "bitcast_convert_type": _bitcast,
    "broadcast_in_dim": _broadcast,
    "dot_general": _dot,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "pad": _pad,
    "reshape": _reshape,
    "slice": _slice,
    "transpose": _transpose,
}


def bind(equation: Any, inputs: list[Any], runs: int) -> list[Any]:
    arrays, name = list(map(plain, inputs)), equation.primitive.name
    if not any(map(varies, inputs)):
        return jaxprs.bind(equation, arrays)
    if name == "optimization_barrier":
        return [
            Lanes(new) if varies(old) else new for new, old in zip(jaxprs.bind(equation, arrays), inputs, strict=True)
        ]
    results = RULES[name](equation, inputs, runs) if name in RULES else None
    if results is None:
        axes = [-1 if varies(each) else None for each in inputs]
        results = jax.vmap(partial(jaxprs.bind, equation), (axes,), -1)(arrays)
    return list(map(Lanes, results))
