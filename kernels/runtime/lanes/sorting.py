"""Sorting by a network of comparisons, which takes the same steps whatever the values and so fills the vector lanes.

XLA sorts one run at a time, and calls a function for each comparison (`python -m benchmarks sort shuffle`).
The functions here sort along the first axis. Any others hold separate lists, those of other runs among them.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from sweep.kernels.runtime.jaxprs import Equation
from sweep.kernels.runtime.radix_keys import decoded, encoded, sort_key

from .arrays import Rewrite, Value, shape_of, varies

_LONGEST = 2**16  # elements. Beyond that, a position would take most of the bits of a word.
_MOST_IN_ALL = 2**28  # elements of all the lists, so that an int32 can point into the network's buffers
_WORD = 32  # bits

Sort = Callable[..., list[jax.Array]]


def _stages(length: int) -> np.ndarray:
    """Batcher's merge exchange (Knuth, The Art of Computer Programming, algorithm 5.2.2M), as rows of (p, r, d).

    In a stage, each element i for which i & p == r is put in order with the element i + d.
    """
    powers = [2**k for k in reversed(range((length - 1).bit_length()))]
    stages = []
    for p in powers:
        stages.append((p, 0, p))
        stages += [(p, p, q - p) for q in powers if q > p]
    return np.array(stages, np.int32)


def _through_the_network(words: jax.Array) -> jax.Array:
    """Sort the columns of a matrix of unsigned integers.

    The matrix is flattened, so that a stage is one long loop. It lies between margins of the least and the greatest
    value, with which an element that has no partner stays where it is.
    """
    length, lists = words.shape
    stages = _stages(length)
    margin = int(stages[:, 2].max()) * lists

    def exchange(source: jax.Array, target: jax.Array, stage: jax.Array) -> jax.Array:
        p, r, d = stage
        own, later, earlier = (
            jax.lax.dynamic_slice(source, [margin + shift * lists], [words.size], allow_negative_indices=False)
            for shift in (0, d, -d)
        )
        place = jax.lax.iota(np.int32, words.size) + r * lists  # r is 0 or p, and adding p flips that bit of the row
        if lists.bit_count() == 1:  # a power of two needs no division to find the row
            bit = place & (p * lists)
        else:
            bit = jax.lax.div(place, np.int32(lists)) & p
        ordered = jnp.where(bit == 0, jnp.minimum(own, later), jnp.maximum(own, earlier))
        # Without the barrier, XLA keeps `ordered` as a third buffer for the next stage to read.
        return jax.lax.optimization_barrier(jax.lax.dynamic_update_slice(target, ordered, [margin]))

    def there_and_back(buffers: list[jax.Array], pair: jax.Array) -> tuple[list[jax.Array], None]:
        """A stage cannot write over what it reads. With two a pass, neither buffer has to be copied."""
        first, second = buffers
        second = exchange(first, second, pair[0])
        first = exchange(second, first, pair[1])
        return [first, second], None

    if len(stages) % 2:
        stages = np.vstack([stages, stages[-1]])  # which changes nothing the second time
    is_early = jax.lax.iota(np.int32, words.size + 2 * margin) < margin
    blank = jnp.where(is_early, 0, ~jnp.zeros((), words.dtype))
    start = jax.lax.dynamic_update_slice(blank, words.ravel(), [margin])
    (result, _), _ = jax.lax.scan(there_and_back, [start, blank], jnp.asarray(stages).reshape(-1, 2, 3))
    return result[margin:-margin].reshape(words.shape)


def _sort_alone(values: jax.Array) -> jax.Array:
    """With no other operand, the order of a tie shows only between 0 and -0, or unlike NaNs. Those are left to XLA."""
    words = _through_the_network(encoded(values))
    result = decoded(words, values.dtype)
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return result
    lists = values.shape[1]
    earlier, later = words.ravel()[:-lists], words.ravel()[lists:]
    first, second = (decoded(own, values.dtype) for own in (earlier, later))
    shows = ((first == second) | jnp.isnan(first)) & (earlier != later)
    # A sum of whole numbers is vectorised, and `any` is not.
    return jax.lax.cond(shows.sum(dtype=np.int32) > 0, lambda: jax.lax.sort(values, 0), lambda: result)


def _taken(matrix: jax.Array, rows: jax.Array) -> jax.Array:
    """From each column, its own rows."""
    places = rows * np.uint32(matrix.shape[1]) + jax.lax.broadcasted_iota(np.uint32, rows.shape, 1)
    return matrix.ravel().at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _order(keys: Sequence[jax.Array]) -> jax.Array:
    """The rows in stable order, by a radix sort from the last digit of the last key.

    A loop of XLA's has one result, so the network moves one word: a long digit, and below it the position.
    """
    positions = jax.lax.broadcasted_iota(np.uint32, keys[0].shape, 0)
    position_bits = (len(positions) - 1).bit_length()
    digits = [
        (key >> shift).astype(np.uint32) << position_bits
        for key in map(sort_key, reversed(keys))
        for shift in range(0, 8 * key.dtype.itemsize, _WORD - position_bits)
    ]

    def by_a_digit(order: jax.Array, digit: jax.Array) -> tuple[jax.Array, None]:
        words = _through_the_network(_taken(digit, order) | positions)
        return _taken(order, words & np.uint32(2**position_bits - 1)), None

    return jax.lax.scan(by_a_digit, positions, jnp.stack(digits))[0]


def _sort_lists(keys: int, *operands: jax.Array) -> list[jax.Array]:
    shape = operands[0].shape
    if operands[0].size > _MOST_IN_ALL:
        return list(jax.lax.sort(operands, 0, num_keys=keys))
    matrices = [operand.reshape(shape[0], -1) for operand in operands]
    if len(matrices) == 1:
        return [_sort_alone(matrices[0]).reshape(shape)]
    order = _order(matrices[:keys])
    return [_taken(matrix, order).reshape(shape) for matrix in matrices]


def _in_memory(array: jax.Array) -> jax.Array:
    return jax.lax.optimization_barrier(array.ravel()).reshape(array.shape)


def _with_runs_last(function: Sort, has_lanes: bool) -> Sort:
    """Under `jax.vmap`, the function is given the runs as one more, last, axis."""
    mapped = custom_vmap(function)

    def moved(array: jax.Array, source: int, destination: int) -> jax.Array:
        if has_lanes:  # this undoes a move of `jax.vmap`'s, so XLA drops both
            return jnp.moveaxis(array, source, destination)
        # Fused with a transposition, the arithmetic on either side would not be vectorised.
        return _in_memory(jnp.moveaxis(_in_memory(array), source, destination))

    @mapped.def_vmap
    def for_runs(runs: int, varying: Sequence[bool], *operands: jax.Array) -> tuple[list[jax.Array], list[bool]]:
        turned = [
            moved(operand, 0, -1) if differs else jnp.broadcast_to(operand[..., None], (*operand.shape, runs))
            for operand, differs in zip(operands, varying, strict=True)
        ]
        return [moved(result, -1, 0) for result in mapped(*turned)], [True] * len(operands)

    return mapped


def sort(equation: Equation, inputs: list[Value]) -> Rewrite:
    """A stable sort of some arrays, by the first few of them."""
    axis = equation.params["dimension"]
    keys = equation.params["num_keys"]
    shape = shape_of(inputs[0])
    dtypes = [operand.aval.dtype for operand in equation.invars[:keys]]
    has_plain_keys = all(dtype.kind in "fiu" and 8 * dtype.itemsize >= _WORD for dtype in dtypes)
    if not (equation.params["is_stable"] and has_plain_keys and 1 < shape[axis] <= _LONGEST and math.prod(shape)):
        return None
    sort_lists = _with_runs_last(partial(_sort_lists, keys), has_lanes=any(map(varies, inputs)))

    def by_network(*operands: jax.Array) -> list[jax.Array]:
        results = sort_lists(*(jnp.moveaxis(operand, axis, 0) for operand in operands))
        return [jnp.moveaxis(result, 0, axis) for result in results]

    return by_network
