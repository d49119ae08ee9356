"""Sorting by a network of comparisons, which takes the same steps whatever the values and so fills the vector lanes.

XLA sorts one run at a time, and calls a function for each comparison (`python -m benchmarks sort shuffle`).
The functions here sort along the first axis. Any other axes hold separate lists, those of other runs among them.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from sweep.kernels.runtime.jaxprs import Equation
from sweep.kernels.runtime.radix_keys import decode, encode, sort_key

from .arrays import Rewrite, Value, shape_of, varies

_MAX_LENGTH = 2**16  # elements. Beyond that, a position would take most of the bits of a word.
_MAX_TOTAL_SIZE = 2**28  # elements of all the lists, so that an int32 can point into the network's buffers
_WORD_BITS = 32

Sort = Callable[..., list[jax.Array]]


def _stages(length: int) -> np.ndarray:
    """Return the stages of Batcher's merge exchange sort, as rows of (p, r, d).

    In a stage, each element i for which i & p == r is put in order with the element i + d (Knuth, The Art of Computer
    Programming, algorithm 5.2.2M).
    """
    powers = [2**k for k in reversed(range((length - 1).bit_length()))]
    stages = []
    for p in powers:
        stages.append((p, 0, p))
        stages += [(p, p, q - p) for q in powers if q > p]
    return np.array(stages, np.int32)


def _network_sort(words: jax.Array) -> jax.Array:
    """Sort the columns of a matrix of unsigned integers.

    The matrix is flattened, so that a stage is one long loop. It lies between margins of the least and the greatest
    value, with which an element that has no partner stays where it is.
    """
    length, lists = words.shape
    stages = _stages(length)
    margin = int(stages[:, 2].max()) * lists

    def exchange(source: jax.Array, target: jax.Array, stage: jax.Array) -> jax.Array:
        """Apply one stage of compare-exchanges to the buffer `source`, and write the result into `target`."""
        p, r, d = stage
        current, later, earlier = (
            jax.lax.dynamic_slice(source, [margin + shift * lists], [words.size], allow_negative_indices=False)
            for shift in (0, d, -d)
        )
        position = jax.lax.iota(np.int32, words.size) + r * lists  # r is 0 or p, and adding p flips that bit of the row
        if lists.bit_count() == 1:  # a power of two needs no division to find the row
            bit = position & (p * lists)
        else:
            bit = jax.lax.div(position, np.int32(lists)) & p
        ordered = jnp.where(bit == 0, jnp.minimum(current, later), jnp.maximum(current, earlier))
        # Without the barrier, XLA keeps `ordered` as a third buffer for the next stage to read.
        return jax.lax.optimization_barrier(jax.lax.dynamic_update_slice(target, ordered, [margin]))

    def two_stages(buffers: list[jax.Array], pair: jax.Array) -> tuple[list[jax.Array], None]:
        """Apply two stages, so that neither buffer has to be copied. A stage cannot write over what it reads."""
        first, second = buffers
        second = exchange(first, second, pair[0])
        first = exchange(second, first, pair[1])
        return [first, second], None

    if len(stages) % 2:
        stages = np.vstack([stages, stages[-1]])  # repeating a stage changes nothing
    is_first_margin = jax.lax.iota(np.int32, words.size + 2 * margin) < margin
    margins = jnp.where(is_first_margin, 0, ~jnp.zeros((), words.dtype))
    start = jax.lax.dynamic_update_slice(margins, words.ravel(), [margin])
    (result, _), _ = jax.lax.scan(two_stages, [start, margins], jnp.asarray(stages).reshape(-1, 2, 3))
    return result[margin:-margin].reshape(words.shape)


def _sort_single_operand(values: jax.Array) -> jax.Array:
    """Sort the columns of a matrix that carries no other operand along.

    The order of a tie then shows only between 0 and -0, or between different NaNs. Those cases are left to XLA.
    """
    words = _network_sort(encode(values))
    result = decode(words, values.dtype)
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return result
    lists = values.shape[1]
    earlier, later = words.ravel()[:-lists], words.ravel()[lists:]
    first, second = (decode(neighbours, values.dtype) for neighbours in (earlier, later))
    tie_order_matters = ((first == second) | jnp.isnan(first)) & (earlier != later)
    # A sum of integers is vectorised, and `any` is not.
    return jax.lax.cond(tie_order_matters.sum(dtype=np.int32) > 0, lambda: jax.lax.sort(values, 0), lambda: result)


def _take_along_columns(matrix: jax.Array, rows: jax.Array) -> jax.Array:
    """Return `matrix[rows[i, j], j]`: the given rows of each column."""
    flat_indices = rows * np.uint32(matrix.shape[1]) + jax.lax.broadcasted_iota(np.uint32, rows.shape, 1)
    return matrix.ravel().at[flat_indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _stable_argsort(keys: Sequence[jax.Array]) -> jax.Array:
    """Return each column's stable argsort by several keys, by a radix sort from the last digit of the last key.

    A loop of XLA's has one result, so the network moves one word: a long digit, and below it the position.
    """
    positions = jax.lax.broadcasted_iota(np.uint32, keys[0].shape, 0)
    position_bits = (len(positions) - 1).bit_length()
    digits = [
        (key >> shift).astype(np.uint32) << position_bits
        for key in map(sort_key, reversed(keys))
        for shift in range(0, 8 * key.dtype.itemsize, _WORD_BITS - position_bits)
    ]

    def sort_by_digit(order: jax.Array, digit: jax.Array) -> tuple[jax.Array, None]:
        words = _network_sort(_take_along_columns(digit, order) | positions)
        return _take_along_columns(order, words & np.uint32(2**position_bits - 1)), None

    return jax.lax.scan(sort_by_digit, positions, jnp.stack(digits))[0]


def _sort_lists(keys: int, *operands: jax.Array) -> list[jax.Array]:
    """Sort the operands along their first axis, stably, by the first `keys` of them."""
    shape = operands[0].shape
    if operands[0].size > _MAX_TOTAL_SIZE:
        return list(jax.lax.sort(operands, 0, num_keys=keys))
    matrices = [operand.reshape(shape[0], -1) for operand in operands]
    if len(matrices) == 1:
        return [_sort_single_operand(matrices[0]).reshape(shape)]
    order = _stable_argsort(matrices[:keys])
    return [_take_along_columns(matrix, order).reshape(shape) for matrix in matrices]


def _materialise(array: jax.Array) -> jax.Array:
    """Return an array unchanged, but make XLA write it to memory in row-major order."""
    return jax.lax.optimization_barrier(array.ravel()).reshape(array.shape)


def _with_runs_last(function: Sort, has_lanes: bool) -> Sort:
    """Wrap a sort so that, under `jax.vmap`, it is given the runs as an extra, last axis.

    `has_lanes` says that the interpreter holds the runs last already, and `jax.vmap` has only just moved them first.
    """
    mapped = custom_vmap(function)

    def move_axis(array: jax.Array, source: int, destination: int) -> jax.Array:
        if has_lanes:  # this undoes a move of `jax.vmap`'s, so XLA drops both
            return jnp.moveaxis(array, source, destination)
        # Fused with a transposition, the arithmetic on either side would not be vectorised.
        return _materialise(jnp.moveaxis(_materialise(array), source, destination))

    @mapped.def_vmap
    def batching_rule(runs: int, varying: Sequence[bool], *operands: jax.Array) -> tuple[list[jax.Array], list[bool]]:
        runs_last = [
            move_axis(operand, 0, -1) if differs else jnp.broadcast_to(operand[..., None], (*operand.shape, runs))
            for operand, differs in zip(operands, varying, strict=True)
        ]
        return [move_axis(result, -1, 0) for result in mapped(*runs_last)], [True] * len(operands)

    return mapped


def sort(equation: Equation, inputs: list[Value]) -> Rewrite:
    """Rewrite a stable sort of some arrays, by the first few of them, as a sorting network.

    None for an unstable sort, for keys of fewer than 32 bits, and for lists that are very long or need no sorting.
    """
    axis = equation.params["dimension"]
    keys = equation.params["num_keys"]
    shape = shape_of(inputs[0])
    dtypes = [operand.aval.dtype for operand in equation.invars[:keys]]
    has_supported_keys = all(dtype.kind in "fiu" and 8 * dtype.itemsize >= _WORD_BITS for dtype in dtypes)
    if not (
        equation.params["is_stable"] and has_supported_keys and 1 < shape[axis] <= _MAX_LENGTH and math.prod(shape)
    ):
        return None
    sort_lists = _with_runs_last(partial(_sort_lists, keys), has_lanes=any(map(varies, inputs)))

    def sort_by_network(*operands: jax.Array) -> list[jax.Array]:
        results = sort_lists(*(jnp.moveaxis(operand, axis, 0) for operand in operands))
        return [jnp.moveaxis(result, 0, axis) for result in results]

    return sort_by_network
