"""The operation behind `births` and `arrivals`, which gives the k-th new individual the k-th free slot.

It is one primitive, so that the engine can check it for faults, and so that its code is no part of a model's identity.
Its operands are the mask and each parent's number of offspring, along their last axes. Any other axes hold other runs.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

# The result has, for each slot, the index of a new individual's parent, or one of these.
FREE = -1
SURVIVOR = -2

MAX_SLOTS = 2**23  # so that float32 counts them exactly
_BLOCK = 16  # elements that one row of a matrix product adds up


def _in_whole_blocks(counts: jax.Array) -> jax.Array:
    """Pad the rows of a matrix with zeros, to a multiple of `_BLOCK` elements."""
    return jnp.pad(counts, ((0, 0), (0, -counts.shape[1] % _BLOCK)))


def _cumulative_sum(counts: jax.Array) -> jax.Array:
    """Add up counts along the rows of a matrix, exactly while the sums are below 2^24. The rows may grow longer.

    Products with a triangular matrix are five times as quick as `cumsum` on a CPU (`python -m benchmarks rescue`).
    """
    rows, length = counts.shape
    counts = counts.astype(np.float32)
    if length <= 2 * _BLOCK:
        return jnp.matmul(counts, np.tri(length, dtype=np.float32).T, precision="highest")
    within = _cumulative_sum(_in_whole_blocks(counts).reshape(-1, _BLOCK)).reshape(rows, -1, _BLOCK)
    totals = within[..., -1]
    before = _cumulative_sum(totals)[:, : totals.shape[1]] - totals
    return (within + before[..., None]).reshape(rows, -1)


def _flat_positions(columns: jax.Array, width: int) -> jax.Array:
    """Convert each row's column numbers to positions in a flattened matrix of this width."""
    positions = jnp.minimum(columns, width - 1).astype(np.int32)
    # Without the barrier, XLA would do this arithmetic an element at a time, inside the gather or scatter.
    return jax.lax.optimization_barrier(positions + width * jax.lax.broadcasted_iota(np.int32, columns.shape, 0))


def _parents_of(births: jax.Array, offspring: jax.Array) -> jax.Array:
    """Return the parent of the birth that each slot would get, given that birth's number.

    The parent of birth k is the number of broods that end by k.
    """
    rows, slots = births.shape
    width = (slots // _BLOCK + 1) * _BLOCK  # the last column takes the broods that do not fit
    brood_ends = _flat_positions(_cumulative_sum(offspring), width)
    endings = jnp.zeros(rows * width, np.int32).at[brood_ends.ravel()]
    ended = endings.add(1, mode="promise_in_bounds", wrap_negative_indices=False).reshape(rows, width)
    in_birth_order = jax.lax.optimization_barrier(_cumulative_sum(ended).astype(np.int32))
    positions = _flat_positions(births, width)

    def look_up() -> jax.Array:
        return in_birth_order.ravel().at[positions].get(mode="promise_in_bounds", wrap_negative_indices=False)

    # If no run has survivors, as where generations do not overlap, birth k takes slot k and needs no look-up.
    is_in_order = (births[:, -1] == slots - 1).all()
    return jax.lax.cond(is_in_order, lambda: in_birth_order[:, :slots], look_up)


@jax.jit
def _assign_slots(alive: jax.Array, offspring: jax.Array) -> jax.Array:
    shape = alive.shape
    rows, slots, parents = math.prod(shape[:-1]), shape[-1], offspring.shape[-1]
    alive = alive.reshape(rows, slots)
    # A bad count is a fault, which is reported elsewhere. Here it must only lead to no index out of bounds.
    counts = jnp.where(offspring > 0, jnp.minimum(jnp.round(offspring), slots), 0).reshape(rows, parents)
    free_before = _cumulative_sum(~alive)[:, :slots] - ~alive
    parent = (free_before >= counts).astype(np.int32) if parents == 1 else _parents_of(free_before, counts)
    return jnp.where(alive, SURVIVOR, jnp.where(parent < parents, parent, FREE)).reshape(shape)


def _batching_rule(operands: Sequence[jax.Array], axes: Sequence[int | None]) -> tuple[jax.Array, int]:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    runs_first = [
        jnp.broadcast_to(operand, (size, *operand.shape)) if axis is None else jnp.moveaxis(operand, axis, 0)
        for operand, axis in zip(operands, axes, strict=True)
    ]
    return assign_slots_p.bind(*runs_first), 0


# The name of this primitive is hashed into a model's identity, so it cannot change.
assign_slots_p = Primitive("assign_slots")
assign_slots_p.def_impl(_assign_slots)
assign_slots_p.def_abstract_eval(lambda alive, offspring: jax.core.ShapedArray(alive.shape, np.int32))
mlir.register_lowering(assign_slots_p, mlir.lower_fun(_assign_slots, multiple_results=False))
batching.primitive_batchers[assign_slots_p] = _batching_rule
