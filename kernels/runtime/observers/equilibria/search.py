"""The search from many starts. Newton's method finds unstable equilibria as readily as stable ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from . import basins, starts
from .conservation import Laws, with_the_totals
from .newton import Root, converge, tolerance_of
from .skeleton import Skeleton

# Two equilibria are one if they differ by less than both of these.
_SAME_TOLERANCES = 10  # times Newton's tolerance. It decides where the bounds are wide, as on a line of equilibria.
_SAME_ERRORS = 16  # times their bounds on the error, which are estimates to first order


class Found(NamedTuple):
    points: jax.Array  # with the axes (equilibrium, element), and NaN beyond those found
    errors: jax.Array  # bounds on theirs
    number: jax.Array  # of them; one more than there is room for, if some had to be left out
    has_converged: jax.Array  # whether any start has, even to a point outside the box
    ends: jax.Array  # for each, the number of runs that ended near it, and the number that came to rest there
    unfinished: jax.Array  # the number of runs that used up their steps within the box
    last_removal: jax.Array  # the number of the last that was tried as a start


def _is_wanted(skeleton: Skeleton, root: Root) -> jax.Array:
    """Whether a root is in the box, and in the model's domain."""
    point = root.point
    slack = tolerance_of(skeleton) * abs(point)
    is_wanted = root.has_converged & ~((point + slack < skeleton.low) | (point - slack > skeleton.high)).any()
    system = skeleton.system
    if system.model.domain:
        is_wanted &= system.only_if(is_wanted).holds("domain", system.model.domain, skeleton.state_at(point)).value
    return is_wanted


def _settled(skeleton: Skeleton, point: jax.Array, start: starts.Start) -> jax.Array:
    """A start whose elements outside the box have the numbers that the others would keep up, if it `settles`.

    In a map those are often young stages, which start empty.
    """
    left_out = int((~skeleton.is_in_the_box).sum())
    if skeleton.is_a_flow or not left_out:
        return point

    def settle(_: jax.Array, point: jax.Array) -> jax.Array:
        return jnp.where(jnp.isnan(start.numbers) & start.settles, skeleton.step(point, start.settles), point)

    return jax.lax.fori_loop(0, left_out, settle, point)


def _with_root(skeleton: Skeleton, found: Found, root: Root) -> Found:
    """Add a root if it is new. Of two that cannot be told apart, that with more exact zeros is kept."""
    most = len(found.points)
    errors = root.error + found.errors
    by_errors = _SAME_ERRORS * (errors + jnp.finfo(root.point.dtype).eps * abs(root.point))
    margin = jnp.minimum(_SAME_TOLERANCES * tolerance_of(skeleton) * abs(root.point) + errors, by_errors)
    is_same = (abs(found.points - root.point) <= margin).all(1)
    is_wanted = _is_wanted(skeleton, root)
    is_new = is_wanted & ~is_same.any()
    is_simpler = is_wanted & is_same & (is_same.sum() == 1) & ((root.point == 0).sum() > (found.points == 0).sum(1))
    goes_here = (is_simpler | is_new & (jnp.arange(most) == found.number))[:, None]
    return found._replace(
        points=jnp.where(goes_here, root.point, found.points),
        errors=jnp.where(goes_here, root.error, found.errors),
        number=jnp.minimum(found.number + is_new, most + 1),
        has_converged=found.has_converged | root.has_converged,
    )


def find_equilibria(skeleton: Skeleton, laws: Laws, count: int, most: int, has_basins: bool) -> Found:
    """Find up to `most` equilibria, and count the runs that end at each."""

    def from_one_start(found: Found, start: starts.Start) -> tuple[Found, None]:
        after_removal, removal = starts.next_removal(skeleton, found.points, found.last_removal)
        found = found._replace(last_removal=jnp.where(start.kind == starts.Kind.REMOVAL, removal, found.last_removal))
        point = starts.place(skeleton, start, found.points, after_removal)
        point = with_the_totals(laws, _settled(skeleton, point, start))
        end = basins.run(skeleton, point, found.points, start.is_run, ~start.is_for_basins)
        found = _with_root(skeleton, found, converge(skeleton, laws, end.point, start.per_capita))
        if has_basins:
            ends_here = basins.where_it_ended(skeleton, end, found.points) & start.is_for_basins
            is_unfinished = basins.is_unfinished(skeleton, end) & start.is_for_basins
            found = found._replace(ends=found.ends + ends_here, unfinished=found.unfinished + is_unfinished)
        return found, None

    def on_the_device(values: np.ndarray) -> jax.Array:
        return jnp.asarray(values, float if values.dtype.kind == "f" else None)

    padding = jnp.full((most, skeleton.size), jnp.nan, float)
    none = Found(padding, padding, jnp.int32(0), jnp.bool_(False), jnp.zeros((most, 2)), jnp.zeros(()), jnp.int32(-1))
    every_start = jax.tree.map(on_the_device, starts.all_starts(skeleton, count, has_basins))
    return jax.lax.scan(from_one_start, none, every_start)[0]
