"""The observer `equilibria`: where a model can rest, with its draws at their means."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from sweep.kernels.model import State
from sweep.kernels.runtime.observers.reducers import Moment, Reducer
from sweep.kernels.runtime.tracing.jumps import reads_the_time

from .basins import shares_of_starts
from .search import find_equilibria, jacobians_at
from .skeleton import Range, Skeleton, as_an_array

__all__ = ["Equilibria", "Range", "points_of"]


@dataclass(frozen=True)
class Equilibria(Reducer):
    """It gives each with its Jacobian, in the order of finding. Their eigenvalues are left to the host."""

    within: tuple[Range, ...]
    starts: int
    most: int
    has_basins: bool
    steps: int  # of the run. A model that changes with time is taken as it is in the last, after any introductions.

    needs_steps = False
    looks_at_the_state = False
    uses_draws = False
    needs_derivatives = True

    def results(self, memory: None, now: Moment) -> dict[str, jax.Array]:
        skeleton = Skeleton.of(now.system, self.within, self.steps)
        found = find_equilibria(skeleton, self.starts, self.most)
        jacobians, are_smooth = jacobians_at(skeleton, found.points)
        changes = now.system.later is not None or reads_the_time(now.system.traced)
        by_name = jax.vmap(skeleton.by_name)(found.points)
        results = {f"at {name}": jax.vmap(as_an_array)(values) for name, values in by_name.items()}
        if self.has_basins:
            results["basins"] = shares_of_starts(skeleton, found.points, self.starts, self.steps)
        return results | {
            "count": found.number,
            "has_converged": found.has_converged,
            "jacobians": jacobians,
            "are_smooth": are_smooth,
            "is_in_the_box": jnp.asarray(skeleton.is_in_the_box),
            "widths": skeleton.widths,
            "changes_with_time": jnp.bool_(changes),
        }


def points_of(observer: Equilibria, results: State) -> State:
    """The equilibria among its results, by variable, in the order of the Jacobian's rows."""
    in_the_box = [key.partition("[")[0] for key, *_ in observer.within]
    every = sorted(key.removeprefix("at ") for key in results if key.startswith("at "))
    return {name: results[f"at {name}"] for name in (*in_the_box, *every)}
