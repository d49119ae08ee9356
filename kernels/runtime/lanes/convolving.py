"""A convolution as a weighted sum of shifted copies of the array.

XLA's is made for the many channels of a neural network, and is slow with one (`python -m benchmarks convolve2d`).
In float64 it can also pass one run's NaN to the others.
"""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.runtime.jaxprs import Equation

from .arrays import Rewrite, Value

_TERMS_PER_PASS = 32  # A larger kernel takes several passes of a loop, so that it takes no longer to compile.


def mixes_runs(equation: Equation) -> bool:
    """Test whether an equation is a convolution in which XLA on a CPU could pass one run's NaN to the others.

    Every convolution in float64 or a complex type counts. Where runs have convolution kernels of their own, JAX makes
    each run a group of channels. For these types XLA fills in zeros between the groups (cpu_compiler.cc,
    ConvolutionGroupConverter), and 0 times another run's NaN or infinity is NaN.
    """
    if equation.primitive.name != "conv_general_dilated":
        return False
    return equation.outvars[0].aval.dtype in (np.float64, np.complex64, np.complex128)


def _is_single_channel(equation: Equation) -> bool:
    """Test whether a convolution is in float32, with one channel and no strides, as from `convolve` or `correlate`."""
    options = equation.params
    array, kernel, result = (variable.aval for variable in (*equation.invars, *equation.outvars))
    channels = [kernel.shape[axis] for axis in options["dimension_numbers"].rhs_spec[:2]]
    counts = [*channels, options["feature_group_count"], options["batch_group_count"]]
    return (
        all(count == 1 for count in (*counts, *options["window_strides"], *options["lhs_dilation"]))
        and array.dtype == kernel.dtype == result.dtype == np.float32
    )


def _split_groups(array: jax.Array, feature_groups: int, batch_groups: int) -> jax.Array:
    """Reshape from the axes (batch, channel, space...) to (batch, group, channel, space...). One of the counts is 1."""
    batch, channels, *space = array.shape
    if batch_groups > 1:
        return array.reshape(batch_groups, batch // batch_groups, channels, *space).swapaxes(0, 1)
    return array.reshape(batch, feature_groups, channels // feature_groups, *space)


def convolution(equation: Equation, inputs: list[Value]) -> Rewrite:
    """Return the rewrite of a convolution that is slow or unsafe in XLA, or None for any other."""
    shapes = [variable.aval.shape for variable in (*equation.invars, *equation.outvars)]
    if not (_is_single_channel(equation) or mixes_runs(equation)) or any(0 in shape for shape in shapes):
        return None
    options = equation.params
    dtype = equation.outvars[0].aval.dtype
    # Each lists the axes of the batch (for the kernel, of the result's channels), of the channels, and then of space.
    array_axes, kernel_axes, result_axes = options["dimension_numbers"]
    _, *taps = (shapes[1][axis] for axis in kernel_axes)
    batch, channels, *space = (shapes[2][axis] for axis in result_axes)
    groups = options["feature_group_count"] * options["batch_group_count"]

    tap_indices = np.array(list(np.ndindex(1, 1, *taps)), np.int32)
    shifts = tap_indices * np.array([1, 1, 1, *options["rhs_dilation"]], np.int32)
    strides = (1, 1, 1, *options["window_strides"])
    window = [(size - 1) * stride + 1 for size, stride in zip((batch, groups, 1, *space), strides, strict=True)]
    padding = [(0, 0, 0)] * 3
    padding += [(*ends, gap - 1) for ends, gap in zip(options["padding"], options["lhs_dilation"], strict=True)]
    looped_terms = (len(shifts) - 1) // _TERMS_PER_PASS * _TERMS_PER_PASS

    def convolve_by_shifts(array: jax.Array, kernel: jax.Array) -> jax.Array:
        grouped = _split_groups(
            array.transpose(array_axes), options["feature_group_count"], options["batch_group_count"]
        )
        padded = jax.lax.pad(grouped.astype(dtype), np.zeros((), dtype), padding)
        by_shift = kernel.transpose(kernel_axes).reshape(channels, len(shifts)).T.astype(dtype)
        weights = by_shift.reshape(len(shifts), 1, groups, channels // groups, *[1] * len(space))
        padded, weights = jax.lax.optimization_barrier((padded, weights))

        def shifted(shift: jax.Array | np.ndarray) -> jax.Array:
            copy = jax.lax.dynamic_slice(padded, list(shift), window, allow_negative_indices=False)
            return jax.lax.slice(copy, [0] * copy.ndim, window, strides)

        def weighted_sum(shifts: jax.Array | np.ndarray, weights: jax.Array) -> jax.Array:
            return reduce(jnp.add, map(jnp.multiply, weights, map(shifted, shifts)))

        total = weighted_sum(shifts[looped_terms:], weights[looped_terms:])
        if looped_terms:
            passes = jax.tree.map(
                lambda rows: rows[:looped_terms].reshape(-1, _TERMS_PER_PASS, *rows.shape[1:]), (shifts, weights)
            )
            total, _ = jax.lax.scan(lambda total, terms: (total + weighted_sum(*terms), None), total, passes)
        total = jax.lax.optimization_barrier(total).reshape(batch, channels, *space)
        return total.transpose(np.argsort(result_axes))

    return convolve_by_shifts
