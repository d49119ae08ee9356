"""The search for equilibria from many starts. Newton's method finds unstable ones as readily as stable ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import basins, starts
from .conservation import ConservationLaws, rescale_to_totals
from .newton import Root, converge, newton_tolerance
from .skeleton import Skeleton

# Two equilibria are the same if they differ by less than both of these.
# times Newton's tolerance. This decides where the error bounds are wide, as on a line of equilibria.
_SAME_TOLERANCES = 10
_SAME_ERRORS = 16  # times their error bounds, which are first-order estimates


class FoundEquilibria(NamedTuple):
    """The equilibria that a search has found so far, with its counts for the basins."""

    points: jax.Array  # with the axes (equilibrium, element), and NaN beyond those found
    errors: jax.Array  # a bound on the error in each element of `points`
    n_found: jax.Array  # one more than there is room for, if some had to be left out
    has_converged: jax.Array  # whether any start has converged, even to a point outside the box
    end_counts: jax.Array  # for each equilibrium, the runs that ended near it and those that came to rest there
    unfinished: jax.Array  # the number of runs that used up their steps within the box
    last_removal: jax.Array  # the index of the last removal that was tried as a start; see `starts.next_removal`


def _is_admissible(skeleton: Skeleton, root: Root) -> jax.Array:
    """Whether a root has converged, and lies in the box and in the model's domain."""
    point = root.point
    slack = newton_tolerance(skeleton) * abs(point)
    is_admissible = root.has_converged & ~((point + slack < skeleton.low) | (point - slack > skeleton.high)).any()
    system = skeleton.system
    if system.model.domain:
        is_admissible &= (
            system.only_if(is_admissible).holds("domain", system.model.domain, skeleton.state_at(point)).value
        )
    return is_admissible


def _settle_unranged_elements(skeleton: Skeleton, point: jax.Array, start: starts.Start) -> jax.Array:
    """Step a map's elements that have no range in the box, with the others fixed, if `start.settles` is true.

    Those elements are often young stages, which start empty. This gives them the numbers that the others would sustain.
    """
    left_out = int((~skeleton.is_in_the_box).sum())
    if skeleton.is_a_flow or not left_out:
        return point

    def settle(_: jax.Array, point: jax.Array) -> jax.Array:
        return jnp.where(jnp.isnan(start.values) & start.settles, skeleton.step(point, start.settles), point)

    return jax.lax.fori_loop(0, left_out, settle, point)


def _add_root(skeleton: Skeleton, found: FoundEquilibria, root: Root) -> FoundEquilibria:
    """Add a root to those found, if it is admissible and new. If there is no room, only `n_found` records it.

    Of two roots that cannot be told apart, the one with more zeros is kept.
    """
    capacity = len(found.points)
    errors = root.error + found.errors
    by_errors = _SAME_ERRORS * (errors + jnp.finfo(root.point.dtype).eps * abs(root.point))
    margin = jnp.minimum(_SAME_TOLERANCES * newton_tolerance(skeleton) * abs(root.point) + errors, by_errors)
    is_same = (abs(found.points - root.point) <= margin).all(1)
    is_admissible = _is_admissible(skeleton, root)
    is_new = is_admissible & ~is_same.any()
    is_simpler = is_admissible & is_same & (is_same.sum() == 1) & ((root.point == 0).sum() > (found.points == 0).sum(1))
    goes_here = (is_simpler | is_new & (jnp.arange(capacity) == found.n_found))[:, None]
    return found._replace(
        points=jnp.where(goes_here, root.point, found.points),
        errors=jnp.where(goes_here, root.error, found.errors),
        n_found=jnp.minimum(found.n_found + is_new, capacity + 1),
        has_converged=found.has_converged | root.has_converged,
    )


def find_equilibria(
    skeleton: Skeleton, laws: ConservationLaws, count: int, most: int, has_basins: bool
) -> FoundEquilibria:
    """Find up to `most` equilibria by Newton's method, from the starts that `all_starts` lays out for `count`.

    With `has_basins`, the skeleton is also run from `count` points in the box, and the runs that end at each
    equilibrium are counted.
    """

    def from_one_start(found: FoundEquilibria, start: starts.Start) -> tuple[FoundEquilibria, None]:
        after_removal, removal = starts.next_removal(skeleton, found.points, found.last_removal)
        found = found._replace(
            last_removal=jnp.where(start.kind == starts.StartKind.REMOVAL, removal, found.last_removal)
        )
        point = starts.starting_point(skeleton, start, found.points, after_removal)
        point = rescale_to_totals(laws, _settle_unranged_elements(skeleton, point, start))
        end = basins.simulate(skeleton, point, found.points, start.is_run, ~start.is_for_basins)
        found = _add_root(skeleton, found, converge(skeleton, laws, end.point, start.per_capita))
        if has_basins:
            ends_here = basins.classify_end(skeleton, end, found.points) & start.is_for_basins
            is_unfinished = basins.is_unfinished(skeleton, end) & start.is_for_basins
            found = found._replace(end_counts=found.end_counts + ends_here, unfinished=found.unfinished + is_unfinished)
        return found, None

    def to_device(values: np.ndarray) -> jax.Array:
        return jnp.asarray(values, float if values.dtype.kind == "f" else None)

    padding = jnp.full((most, skeleton.size), jnp.nan, float)
    empty = FoundEquilibria(
        padding, padding, jnp.int32(0), jnp.bool_(False), jnp.zeros((most, 2)), jnp.zeros(()), jnp.int32(-1)
    )
    every_start = jax.tree.map(to_device, starts.all_starts(skeleton, count, has_basins))
    return jax.lax.scan(from_one_start, empty, every_start)[0]
