"""The starting points for Newton's method. Some are fixed by the box, and others follow the model's own scales."""

from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from .skeleton import Skeleton

Array: TypeAlias = Any  # NumPy's while the starts are laid out, and JAX's in the search

_PILOT_RUNS = 4
_DECADES_IN_THE_BOX = 15  # powers of ten below the box's side
_DECADES_AROUND_THE_START = 3  # powers of ten to either side of the initial state
_DECADES_BELOW_EQUILIBRIA = 8


class StartKind(IntEnum):
    """How a start's `values` are turned into a point."""

    POINT = 0  # a point, with NaN for elements that are taken from the initial state
    SCALED_START = 1  # multiples of the initial state
    AMONG_EQUILIBRIA = 2  # fractions of the smallest box that holds 0 and twice each equilibrium found so far
    BETWEEN_EQUILIBRIA = 3  # fractions of the way from one known equilibrium to another
    INVASION = 4  # as AMONG_EQUILIBRIA, but only for the species that are absent from one known equilibrium
    REMOVAL = 5  # no meaning, since the point comes from `next_removal`


class Start(NamedTuple):
    """The recipe for one starting point, or for all of them along a first axis."""

    values: Array  # one for each element, with a meaning that depends on `kind`
    kind: Array
    choices: Array  # two fractions, which pick from the equilibria found so far
    per_capita: Array  # whether Newton's method is to avoid 0
    settles: Array  # whether elements with no range in the box are first stepped into line with the rest
    is_run: Array  # whether Newton's method begins only at the end of a run from this point
    is_for_basins: Array


def low_discrepancy_points(count: int, dimensions: int) -> np.ndarray:
    """A low-discrepancy set of points in the unit cube, with the axes (point, dimension).

    The first side is cut in equal parts. The others follow the additive sequence of Roberts (2018).
    """
    ratio = 2.0
    for _ in range(50):  # to the root of x^dimensions = x + 1
        ratio = (1 + ratio) ** (1 / max(dimensions, 2))
    numbers = np.arange(count)[:, None]
    others = (0.5 + numbers / ratio ** np.arange(1, dimensions)) % 1
    return np.hstack([(numbers + 0.5) / count, others])


def _fractions(skeleton: Skeleton, count: int, is_used: np.ndarray) -> np.ndarray:
    """Low-discrepancy fractions for the used elements, and NaN for the others, with the axes (start, element).

    They are assigned by name, so the order of the variables makes no difference.
    """
    by_name = skeleton.order_by_name
    fractions = np.full((count, skeleton.size), np.nan)
    fractions[:, by_name[is_used[by_name]]] = low_discrepancy_points(count, int(is_used.sum()))
    return fractions


def _absences(skeleton: Skeleton, count: int) -> np.ndarray:
    """Which elements are 0 in each of some starts: every combination in turn, or a sample if they are too many."""
    size = skeleton.size
    if 2**size <= count + 1:
        combinations = 1 + np.arange(count) % (2**size - 1)
        are_absent = (combinations[:, None] >> np.arange(size)) % 2 == 1
    else:
        are_absent = np.random.default_rng(0).uniform(size=(count, size)) < np.linspace(1, 0.1, count)[:, None]
    can_be_absent = ~((skeleton.low > 0) | (skeleton.high < 0))
    return are_absent[:, np.argsort(skeleton.order_by_name)] & can_be_absent


def _group(values: np.ndarray, kind: StartKind = StartKind.POINT, per_capita: float = 0, is_run: bool = False) -> Start:
    """Starts of one kind. `per_capita` is the fraction of them that solve the per-capita equations: 0, 0.5 or 1."""
    count = len(values)
    indexes = np.arange(count)
    return Start(
        values,
        np.full(count, kind, np.int32),
        low_discrepancy_points(count, 3)[:, 1:],
        indexes % 2 < 2 * per_capita,
        (indexes % 4 > 0) & (kind == StartKind.POINT) & (not is_run),
        np.full(count, is_run),
        np.full(count, False),
    )


def all_starts(skeleton: Skeleton, count: int, has_basins: bool) -> Start:
    """Lay out `count` starts in the box, about as many on the model's own scales, and any runs for the basins.

    A few runs come first, so that stable equilibria are kept if there is no room for all. Equilibria of a population
    often lie orders of magnitude apart, far below the box's side. Newton's method keeps an absent species absent.
    """
    quarter, eighth = count // 4, max(count // 8, 1)
    low, sides, zero = skeleton.low, skeleton.high - skeleton.low, skeleton.nearest_to_zero
    fractions = _fractions(skeleton, quarter, skeleton.is_in_the_box)
    few_fractions = _fractions(skeleton, eighth, np.full(skeleton.size, True))

    def through_the_box(count: int) -> np.ndarray:
        return low + sides * _fractions(skeleton, count, skeleton.is_in_the_box)

    def falling(decades: int) -> np.ndarray:
        """Factors that fall evenly on a log scale, alike for all elements."""
        return 10.0 ** (-decades * low_discrepancy_points(eighth, 1))

    starting_state = np.full((1, skeleton.size), np.nan)
    groups = [
        _group(np.vstack([starting_state, through_the_box(_PILOT_RUNS - 1)]), is_run=True),
        _group(np.where(_absences(skeleton, quarter), 0, low + sides * fractions)),
        _group(through_the_box(count - 2 * quarter)),
        _group(low + sides * fractions**3),
        _group(zero + (through_the_box(eighth)[::-1] - zero) * falling(_DECADES_IN_THE_BOX), per_capita=0.5),
        _group(10.0 ** (_DECADES_AROUND_THE_START * (2 * few_fractions - 1)), StartKind.SCALED_START, per_capita=0.5),
        _group(few_fractions * falling(_DECADES_BELOW_EQUILIBRIA), StartKind.AMONG_EQUILIBRIA, per_capita=0.5),
        _group(np.where(_absences(skeleton, eighth), 0, few_fractions), StartKind.AMONG_EQUILIBRIA, per_capita=1),
        _group(few_fractions, StartKind.AMONG_EQUILIBRIA, per_capita=0.5),
        _group(few_fractions**4, StartKind.INVASION, per_capita=1),
        _group(
            low_discrepancy_points(quarter, 1) * np.ones(skeleton.size), StartKind.BETWEEN_EQUILIBRIA, per_capita=0.5
        ),
        _group(np.zeros((quarter, skeleton.size)), StartKind.REMOVAL, per_capita=1),
    ]
    if has_basins:
        groups.append(_group(through_the_box(count), is_run=True)._replace(is_for_basins=np.full(count, True)))
    return jax.tree.map(lambda *parts: np.concatenate(parts), *groups)


def next_removal(skeleton: Skeleton, equilibria: jax.Array, last: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A known equilibrium with one element set to 0, and the index of that removal, which is the next after `last`.

    What is left of a community often lies close to an equilibrium of its own. The point is NaN once all have been made.
    """
    capacity, size = equilibria.shape
    indexes = size * np.arange(capacity, dtype=np.int32)[:, None] + np.argsort(skeleton.order_by_name).astype(np.int32)
    is_present = abs(equilibria) > 0
    is_possible = is_present & (is_present.sum(1, keepdims=True) > 1) & (skeleton.nearest_to_zero == 0)
    index = jnp.where(is_possible & (indexes > last), indexes, capacity * size).min()
    is_removed = indexes == index
    point = jnp.where(is_removed.any(1, keepdims=True) & ~is_removed, equilibria, 0).sum(0)
    return jnp.where(is_removed.any(), point, jnp.nan), index


def starting_point(skeleton: Skeleton, start: Start, equilibria: jax.Array, after_removal: jax.Array) -> jax.Array:
    """The point that a start stands for, given the equilibria found so far. Those are padded with NaN."""
    values = start.values
    is_found = jnp.isfinite(equilibria[:, 0])
    known = jnp.where(is_found[:, None], equilibria, 0)
    picks = jnp.floor(start.choices * is_found.sum())
    one, other = (jnp.where((jnp.arange(len(known)) == pick)[:, None], known, 0).sum(0) for pick in picks)

    low, high = 2 * jnp.minimum(known.min(0), 0), 2 * jnp.maximum(known.max(0), 0)
    high = jnp.where(low == high, skeleton.fallback_scales, high)
    low, high = jnp.fmax(low, skeleton.low), jnp.fmin(high, skeleton.high)
    among = jnp.where(values == 0, 0, low + values * (high - low))
    by_kind = [
        jnp.where(jnp.isnan(values), skeleton.initial_point, values),
        values * jnp.where(skeleton.initial_point == 0, skeleton.fallback_scales, skeleton.initial_point),
        among,
        one + values * (other - one),
        jnp.where(one == 0, among, one),
        after_removal,
    ]
    point = jnp.select([start.kind == kind for kind in StartKind], by_kind)
    is_exact = (start.kind == StartKind.POINT) | (start.kind == StartKind.REMOVAL)
    return jnp.where(is_exact, point, jnp.fmin(jnp.fmax(point, skeleton.low), skeleton.high))
