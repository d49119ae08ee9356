"""Gaussian elimination for small matrices, with the same steps in every lane.

XLA would call LAPACK for each run's matrix in turn (`python -m benchmarks solve`).
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Equation

from .arrays import Rewrite, Value, varies

_MAX_ROWS = 16  # here we are about twice as quick as LAPACK, and our work grows faster than LAPACK's
_MAX_ROWS_IN_NARROW_TILE = 4  # lower, since a few runs leave most lanes idle
_FULL_TILE = 32  # runs

_index_in_dim = partial(jax.lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)


def _is_small_matrix(equation: Equation, inputs: list[Value]) -> bool:
    """Test whether the first operand is a small, real, square matrix that differs between runs, or a stack of them."""
    if not varies(inputs[0]):
        return False
    rows, columns, runs = inputs[0].array.shape[-3:]
    max_rows = _MAX_ROWS if runs >= _FULL_TILE else _MAX_ROWS_IN_NARROW_TILE
    is_real = equation.invars[0].aval.dtype in (np.float32, np.float64)
    has_elements = all(operand.aval.size for operand in equation.invars)
    return is_real and has_elements and rows == columns <= max_rows


def _factorise(matrix: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Return a matrix's LU factors in one matrix, the pivot row of each column, and the permutation of the rows."""
    size = len(matrix)
    indices = jnp.arange(size, dtype=np.int32)

    def eliminate(carry: tuple[jax.Array, jax.Array], k: jax.Array) -> tuple[tuple[jax.Array, jax.Array], jax.Array]:
        matrix, order = carry
        column = _index_in_dim(matrix, k, axis=1)
        magnitudes = jnp.where(indices >= k, abs(column), 0)
        # The first of the largest, as in LAPACK. A comparison with NaN is false, so some row is always found.
        pivot = jnp.where((indices < k) | (magnitudes < magnitudes.max()), size, indices).min()

        def swap_rows(array: jax.Array) -> tuple[jax.Array, jax.Array]:
            """Return the array with the rows `k` and `pivot` exchanged, and the pivot row."""
            old, new = jax.lax.optimization_barrier((_index_in_dim(array, k), _index_in_dim(array, pivot)))
            row = jax.lax.broadcasted_iota(np.int32, array.shape, 0)
            return jnp.where(row == k, new, jnp.where(row == pivot, old, array)), new

        matrix, pivot_row = swap_rows(matrix)
        column, divisor = swap_rows(column)
        order, _ = swap_rows(order)
        # A column of zeros is left as it is, so that a singular matrix has the determinant 0.
        factors = jax.lax.optimization_barrier(column / jnp.where(divisor == 0, 1, divisor))[:, None]
        reduced = jnp.where(indices == k, factors, matrix - factors * pivot_row)
        return (jnp.where((indices[:, None] > k) & (indices >= k), reduced, matrix), order), pivot

    (matrix, order), pivots = jax.lax.scan(eliminate, (matrix, indices), indices)
    return matrix, pivots, order


def lu(equation: Equation, inputs: list[Value]) -> Rewrite:
    """Rewrite the LU factorisation with partial pivoting, on which `solve`, `inv`, `det` and `expm` rest."""
    if not _is_small_matrix(equation, inputs):
        return None
    return jnp.vectorize(_factorise, signature="(n,n)->(n,n),(n),(n)")


def triangular_solve(equation: Equation, inputs: list[Value]) -> Rewrite:
    """Rewrite a triangular solve as forward or back substitution.

    An unknown on the left of the matrix is found from the transposed problem.
    """
    if not _is_small_matrix(equation, inputs):
        return None
    options = equation.params
    is_transposed = options["transpose_a"] == options["left_side"]
    is_lower = options["lower"] != is_transposed

    def substitute(matrix: jax.Array, rhs: jax.Array) -> jax.Array:
        indices = jnp.arange(len(matrix), dtype=np.int32)

        def solve_row(rhs: jax.Array, k: jax.Array) -> tuple[jax.Array, jax.Array]:
            column = _index_in_dim(matrix, k, axis=0 if is_transposed else 1)
            unknown = _index_in_dim(rhs, k)
            if not options["unit_diagonal"]:
                unknown = unknown / _index_in_dim(column, k)
            unknown = jax.lax.optimization_barrier(unknown)
            # The other triangle corrupts the rows that are already solved, but those are not read again.
            return rhs - column[:, None] * unknown, unknown

        return jax.lax.scan(solve_row, rhs, indices, reverse=not is_lower)[1]

    def solve(matrix: jax.Array, rhs: jax.Array) -> jax.Array:
        return substitute(matrix, rhs) if options["left_side"] else substitute(matrix, rhs.T).T

    return jnp.vectorize(solve, signature="(n,n),(i,j)->(i,j)")


def linear_solve(equation: Equation, inputs: list[Value]) -> Rewrite:
    """Rewrite `custom_linear_solve` as the substitutions within it, so that those can be rewritten in turn.

    `solve` wraps them only for the sake of derivatives, which have been taken by this stage.
    """
    code = equation.params["jaxprs"].solve
    substitutions = [nested for nested in jaxprs.equations(code) if nested.primitive.name == "triangular_solve"]
    if not substitutions or any(nested.invars[0].aval.shape[-1] > _MAX_ROWS for nested in substitutions):
        return None
    # The operands are the constants of each of its four functions, and then the right-hand sides.
    counts = equation.params["const_lengths"]
    first = counts.matvec + counts.vecmat
    return lambda *arrays: jaxpr_as_fun(code)(*arrays[first : first + counts.solve], *arrays[sum(counts) :])
