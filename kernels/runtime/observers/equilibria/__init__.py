"""The observer `equilibria`: the equilibria of a model's deterministic skeleton."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.dynamics import reads_the_time
from sweep.kernels.runtime.observers.interface import Analysis, Moment
from sweep.kernels.runtime.tracing.compared_draws import compares_a_draw

from .basins import scales_near_zero
from .conservation import find_conservation_laws, typical_point
from .jacobians import jacobians_at
from .search import find_equilibria
from .skeleton import Range, Skeleton, as_array

__all__ = ["Equilibria", "Range", "equilibrium_points"]


@dataclass(frozen=True)
class Equilibria(Analysis):
    """An analysis that finds up to `most` equilibria and their Jacobians, by Newton's method from many starts.

    There are `starts` starts in the box that `within` gives, and about as many on the model's own scales. The
    equilibria come in the order in which they were found. Their eigenvalues are computed on the host.
    """

    within: tuple[Range, ...]
    starts: int
    most: int
    has_basins: bool
    # The run's length. A model that changes with time is analysed as it is in the last step, after any introductions.
    steps: int

    uses_draws = False
    needs_derivatives = True

    def analyse(self, now: Moment) -> dict[str, jax.Array]:
        skeleton = Skeleton.build(now.system, self.within, self.steps)
        laws = find_conservation_laws(skeleton)
        found = find_equilibria(skeleton, laws, self.starts, self.most, self.has_basins)
        scales = jnp.where(found.points == 0, scales_near_zero(skeleton, found.points), abs(found.points))
        jacobians = jacobians_at(skeleton, found.points, found.errors, scales)
        changes_with_time = now.system.time_varying is not None or reads_the_time(now.system.traced)
        by_name = jax.vmap(skeleton.by_name)(found.points)
        results = {f"at {name}": jax.vmap(as_array)(values) for name, values in by_name.items()}
        if self.has_basins:
            results["basins"] = found.end_counts / self.starts
            results["unfinished"] = found.unfinished / self.starts
        ramps = skeleton.ramps(typical_point(skeleton))
        # Every structure must give the same results, whichever of its variables are held.
        results |= {f"ramp {name}": ramps.get(name, jnp.bool_(False)) for name in skeleton.start}
        return results | {
            "count": found.n_found,
            "has_converged": found.has_converged,
            "relative_errors": (found.errors / scales).max(1),
            "scales": scales,
            "are_absent": found.points == 0,
            "jacobians": jacobians.matrix,
            "jacobian_errors": jacobians.error,
            "damping": jacobians.damping,
            "are_smooth": jacobians.is_smooth,
            "laws": laws.weights,
            "is_a_flow": jnp.bool_(skeleton.is_a_flow),
            "is_in_the_box": jnp.asarray(skeleton.is_in_the_box),
            "changes_with_time": jnp.bool_(changes_with_time),
            "compares_a_draw": jnp.bool_(compares_a_draw(now.system.traced)),
        }


def equilibrium_points(observer: Equilibria, results: State) -> State:
    """Extract the equilibria from the observer's results, by variable, in the order of the Jacobian's rows."""
    in_the_box = [key.partition("[")[0] for key, *_ in observer.within]
    all_names = sorted(key.removeprefix("at ") for key in results if key.startswith("at "))
    return {name: results[f"at {name}"] for name in (*in_the_box, *all_names)}
