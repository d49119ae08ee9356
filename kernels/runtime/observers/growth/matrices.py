"""The leading eigenvectors and the damping of a projection matrix, by repeated squaring.

A library's eigensolver takes one matrix at a time, and has no form for a GPU. Products run side by side for all runs,
and those of a matrix with no negative element lose no digits, however its elements differ in size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

_POWER_ITERATIONS = 8
_MAX_BALANCING_PASSES = 32
_TAYLOR_TERMS = 18  # for an exponential of eigenvalues up to 1, in float64


class Eigenvectors(NamedTuple):
    """The leading right and left eigenvectors: the stable structure and the reproductive values."""

    right: jax.Array
    left: jax.Array

    def rescale(self, scales: jax.Array) -> "Eigenvectors":
        """The eigenvectors of `rescale(matrix, scales)`, each normalised to sum to 1."""
        right, left = self.right / scales, self.left * scales
        return Eigenvectors(right / right.sum(), left / left.sum())


def _max_squarings() -> int:
    """The number of squarings that separates any two eigenvalues which the precision can tell apart."""
    return jnp.finfo(jnp.result_type(float)).nmant - 2


def _normalised(array: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Divide an array by its largest absolute element, unless that is 0. Return the result and that element."""
    largest = abs(array).max()
    return array * (1 / jnp.where(largest > 0, largest, 1)), largest


def _square(matrix: jax.Array) -> jax.Array:
    """The product of a matrix with itself, at a precision that a GPU would otherwise reduce."""
    return jnp.matmul(matrix, matrix, precision="highest")


def _osborne_scales(matrix: jax.Array) -> jax.Array:
    """A scale for each class that makes its row and its column similar in size (Osborne 1960)."""
    off_diagonal = jnp.where(jnp.eye(len(matrix), dtype=bool), 0, abs(matrix))

    def improved(loop: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        scales, done, _ = loop
        sizes = rescale(off_diagonal, scales)
        # Half of the step that would balance each alone, as all are taken at once.
        doublings = jnp.trunc((jnp.log2(sizes.sum(1)) - jnp.log2(sizes.sum(0))) / 4)
        doublings = jnp.where(jnp.isfinite(doublings), doublings, 0)
        return jnp.ldexp(scales, doublings.astype(jnp.int32)), done + 1, (abs(doublings) > 1).any()

    start = jnp.ones(len(matrix)), jnp.int32(0), jnp.bool_(True)
    return jax.lax.while_loop(lambda loop: loop[2] & (loop[1] < _MAX_BALANCING_PASSES), improved, start)[0]


def balancing_scales(matrix: jax.Array, least_size: jax.Array | float = 0.0) -> jax.Array:
    """A power of 2 for each class, as a unit in which no element is much larger than the eigenvalues or `least_size`.

    With classes in very different units, the smallest elements of a power would underflow. Each irreducible block is
    balanced by itself. A one-way flow between blocks has nothing to balance it, so the unit of the block that it feeds
    is raised until the flow is no larger than the blocks' own elements, or than `least_size`.
    """
    in_one_block = _in_same_block(matrix)
    blocks, flows = jnp.where(in_one_block, abs(matrix), 0), jnp.where(in_one_block, 0, abs(matrix))
    within_blocks = _osborne_scales(blocks)
    size = jnp.maximum(rescale(blocks, within_blocks).max(), least_size)
    # What is left of the exponent's range is for the eigenvectors' own spread.
    greatest_scale = 2.0 ** (3 * jnp.finfo(matrix.dtype).maxexp // 4)

    def one_link_further(loop: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        scales, _ = loop
        inflows = jnp.where(in_one_block, rescale(flows, scales).max(1), 0).max(1)
        doublings = jnp.floor(jnp.log2(inflows) - jnp.log2(size))
        raised = jnp.ldexp(scales, jnp.where(jnp.isfinite(doublings) & (doublings > 0), doublings, 0).astype(jnp.int32))
        raised = jnp.maximum(scales, jnp.minimum(raised, greatest_scale))
        return raised, (raised > scales).any()

    return jax.lax.while_loop(lambda loop: loop[1], one_link_further, (within_blocks, (flows > 0).any()))[0]


def rescale(matrix: jax.Array, scales: jax.Array) -> jax.Array:
    """The similar matrix in which each class is measured in units of its scale."""
    return matrix * scales / scales[:, None]


def _rough_spectral_radius(matrix: jax.Array) -> jax.Array:
    """A rough, positive estimate of the spectral radius, from a few steps of power iteration."""

    def step(vector: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return _normalised((matrix * vector).sum(1))

    _, factors = jax.lax.scan(step, jnp.ones(len(matrix)), length=_POWER_ITERATIONS)
    growth = jnp.exp(jnp.log(factors).mean())
    largest = abs(matrix).max()  # the scale of a nilpotent matrix, which has no growth
    return jnp.where(growth > 0, growth, jnp.where(largest > 0, largest, 1))


def leading_eigenvectors(matrix: jax.Array, is_needed: jax.Array | bool = True) -> tuple[Eigenvectors, jax.Array]:
    """The leading eigenvectors, whose outer product is a high power of the matrix, and whether they are tied.

    A tie means that the precision cannot tell the leading eigenvalue from the next, so the powers do not converge.
    If `is_needed` is false, nothing is squared and the result is meaningless.
    """
    tolerance = jnp.finfo(matrix.dtype).eps ** 0.5 / 8  # the last squaring squares the error as well

    def square(loop: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        power, done, _ = loop
        squared = _square(power)
        # An outer product's square is itself times its trace. Each class is judged beside its own size, since
        # balancing can make one tiny, where the matrix is nearly reducible.
        departure = abs(squared - jnp.trace(power) * power)
        is_off = [(departure.sum(axis) > tolerance * abs(squared).sum(axis)).any() for axis in (0, 1)]
        # The diagonal of a defective matrix underflows beside its corner, which is then the limit, and squares to 0.
        has_vanished = ~squared.any()
        return jnp.where(has_vanished, power, _normalised(squared)[0]), done + 1, is_off[0] | is_off[1] | has_vanished

    # A shift of the diagonal keeps the eigenvectors, and makes the powers of a periodic matrix converge too.
    shifted, _ = _normalised(matrix + _rough_spectral_radius(matrix) * jnp.eye(len(matrix)))
    start = shifted, jnp.int32(0), jnp.asarray(is_needed)
    power, _, is_tied = jax.lax.while_loop(lambda loop: loop[2] & (loop[1] < _max_squarings()), square, start)
    total = power.sum()
    return Eigenvectors(power.sum(1) / total, power.sum(0) / total), is_tied


def log_of_second_modulus(matrix: jax.Array, leading: jax.Array, vectors: Eigenvectors) -> jax.Array:
    """The log modulus of the second eigenvalue, by Gelfand's formula after the `leading` one is deflated."""
    right, left = vectors
    rest, factor = _normalised(matrix - jnp.outer(right, left) * (leading / (left * right).sum()))

    def square(power: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        return _normalised(_square(power))

    _, factors = jax.lax.scan(square, rest, length=_max_squarings())
    return jnp.log(factor) + (jnp.log(factors) * 0.5 ** jnp.arange(1.0, len(factors) + 1)).sum()


def second_real_part(generator: jax.Array, leading: jax.Array, vectors: Eigenvectors) -> jax.Array:
    """The real part of the second eigenvalue of a matrix of rates, from its exponential over a short time."""
    identity = jnp.eye(len(generator))
    relative = generator - leading * identity
    fastest = abs(relative).sum(1).max()
    relative = relative / fastest

    def horner_step(term: jax.Array, total: jax.Array) -> jax.Array:
        return identity + jnp.matmul(relative, total, precision="highest") / (_TAYLOR_TERMS - term)

    exponential = jax.lax.fori_loop(0, _TAYLOR_TERMS, horner_step, identity)
    return leading + fastest * log_of_second_modulus(exponential, jnp.ones(()), vectors)


def _in_same_block(matrix: jax.Array) -> jax.Array:
    """For each pair of classes, whether each can be reached from the other, in any number of steps."""

    def twice_as_far(reaches: jax.Array, _: None) -> tuple[jax.Array, None]:
        return jnp.minimum(_square(reaches), 1), None

    in_one_step = ((matrix != 0) | jnp.eye(len(matrix), dtype=bool)).astype(matrix.dtype)
    reaches, _ = jax.lax.scan(twice_as_far, in_one_step, length=(len(matrix) - 1).bit_length())
    return (reaches > 0) & (reaches.T > 0)


def is_reducible(matrix: jax.Array) -> jax.Array:
    """Whether some class cannot be reached from some other."""
    return ~_in_same_block(matrix).all()


def irreducible_blocks(matrix: jax.Array, vectors: Eigenvectors) -> tuple[jax.Array, Eigenvectors]:
    """The matrix without its one-way flows between blocks, and `vectors` with 0 outside the leading block.

    Those flows change no eigenvalue. But they can make the leading eigenvectors nearly orthogonal, and rounding would
    then hide the second eigenvalue.
    """
    in_one_block = _in_same_block(matrix)
    # Only in the block of the leading eigenvalue do classes have both individuals and a reproductive value.
    is_leading = in_one_block[abs(vectors.right * vectors.left).argmax()]
    return jnp.where(in_one_block, matrix, 0), Eigenvectors(*(jnp.where(is_leading, vector, 0) for vector in vectors))


def is_defective(vectors: Eigenvectors, is_tied: jax.Array) -> jax.Array:
    """Whether the leading eigenvectors of a balanced matrix are too nearly orthogonal to give its eigenvalue.

    That happens where one group of classes feeds another with the same growth rate, as equal stages with no births do.
    """
    eps = jnp.finfo(vectors.right.dtype).eps
    # Two tied groups leave an overlap of a few eps. A long chain of nearly equal ones leaves less, with no tie.
    return ~(abs(vectors.right * vectors.left).sum() > jnp.where(is_tied, eps**0.5, eps**2))


def leading_block(matrix: jax.Array, is_needed: jax.Array) -> Eigenvectors:
    """The eigenvectors of one irreducible block that has the leading eigenvalue, with 0 for all other classes.

    If `is_needed` is false, the result is meaningless.
    """
    blocks = jnp.where(_in_same_block(matrix), matrix, 0)
    vectors, _ = leading_eigenvectors(blocks, is_needed)
    return irreducible_blocks(blocks, vectors)[1]
