"""A second perturbation, the *control*, which shows whether the growth of the first can be trusted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.runtime.trees import Tree, tree_max


def _underflow_floor(part: jax.Array, unit: ArrayLike) -> jax.Array:
    """The smallest size that keeps all its digits in the model's own units, in which the step is taken."""
    precision = jnp.finfo(part.dtype)
    return jnp.asarray(precision.tiny / precision.eps / unit, part.dtype)


def _is_far_above_underflow(part: jax.Array) -> jax.Array:
    return abs(part) > jnp.finfo(part.dtype).tiny ** 0.5


def _raise_above_underflow(before: jax.Array, after: jax.Array, unit: ArrayLike) -> jax.Array:
    """Raise the classes that are near underflow. One that goes to 0 from far above it was removed by the model."""
    has_underflowed = (after == 0) & ~_is_far_above_underflow(before * unit)
    sign = jnp.sign(jnp.where(has_underflowed, before, after))
    return sign * jnp.maximum(abs(after), _underflow_floor(after, unit))


def _has_regrown(lost: jax.Array, kept: jax.Array) -> jax.Array:
    """Whether some class is 0 in the first perturbation, `lost`, but far from 0 in the control, `kept`."""
    return ((lost == 0) & _is_far_above_underflow(kept)).any()


def _may_be_stuck(part: jax.Array, unit: ArrayLike) -> jax.Array:
    """Whether a class is so small that its rate of change underflows, so that under a flow it never reaches 0."""
    return ((part != 0) & (abs(part) < _underflow_floor(part, unit))).any()


class PerturbationStep(NamedTuple):
    """A perturbation's normalised direction after a step, and the log of its growth in that step."""

    direction: Tree
    log_growth: jax.Array


class Control(NamedTuple):
    """A perturbation in the same environment as the first, none of whose classes is allowed to underflow.

    It grows like the first, unless a class of the first has underflowed and later matters.
    """

    direction: Tree
    excess: jax.Array  # its total log growth minus that of the first, over the steps that count
    has_seen_underflow: jax.Array  # whether a class of the first has underflowed

    @classmethod
    def initial(cls, direction: Tree) -> "Control":
        return cls(direction, jnp.zeros(()), jnp.bool_(False))

    def updated(
        self,
        first: PerturbationStep,
        own: PerturbationStep,
        is_counted: jax.Array,
        is_continuous: bool,
        units: Tree = None,
    ) -> "Control":
        """Update the control, given the step of the first perturbation and its own."""
        if units is None:
            units = jax.tree.map(lambda _: 1.0, own.direction)
        sees_underflow = is_counted & tree_max(jax.tree.map(_has_regrown, first.direction, own.direction))
        if is_continuous:
            sees_underflow |= tree_max(jax.tree.map(_may_be_stuck, first.direction, units))
        return Control(
            direction=jax.tree.map(_raise_above_underflow, self.direction, own.direction, units),
            excess=self.excess + jnp.where(is_counted, own.log_growth - first.log_growth, 0),
            has_seen_underflow=self.has_seen_underflow | sees_underflow,
        )

    def results(self) -> dict[str, jax.Array]:
        """The control's excess of log growth, and whether the first perturbation was seen to underflow."""
        return {"excess_of_control": self.excess, "has_seen_underflow": self.has_seen_underflow}
