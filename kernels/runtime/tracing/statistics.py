"""Calling one of a model's `statistics` on a run's outputs, whether those are simulated or observed."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from sweep.kernels.elements import locate
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model, Params, State

from .calls import call
from .contract import takes_second_argument

TIME = "time"


@jax.tree_util.register_pytree_node_class
class _Run(dict[str, jax.Array]):
    """The argument `run` of a statistic. An element may be named as in a request, as `run["N[adult]"]`."""

    def __init__(self, model: Model, outputs: Mapping[str, ArrayLike], time: ArrayLike) -> None:
        super().__init__({name: jnp.asarray(values, float) for name, values in outputs.items() if name != TIME})
        if TIME not in outputs:
            self[TIME] = jnp.asarray(time, float)
        self._model = model

    def __missing__(self, key: object) -> jax.Array:
        if key == TIME:
            raise SweepError(
                'run["time"] could be the times of the steps or the output called time. Rename that output.'
            )
        name, at = locate(self._model, key, {name: values.shape[1:] for name, values in self.items()}, "output")
        return self[name][:, *at]

    def tree_flatten(self) -> tuple[list[State], None]:
        return [dict(self)], None

    @classmethod
    def tree_unflatten(cls, _: None, children: list[State]) -> State:
        """Give a plain dict to any JAX function, such as a jitted helper, to which the run is passed."""
        return children[0]


def _as_real_array(value: object) -> jax.Array:
    """Check what a statistic returned, and convert it to an array of floats, integers or booleans."""
    if isinstance(value, Mapping):
        raise SweepError("It returns a dict. Make each entry a statistic of its own, or return one array.")
    try:
        array = None if value is None else jnp.asarray(value)
    except (TypeError, ValueError, OverflowError):
        array = None
    if array is None:
        what = "nothing" if value is None else f"a {type(value).__name__} that JAX cannot make into one array"
        raise SweepError(f"It returns {what}. Return a number or an array.")
    if jnp.iscomplexobj(array):
        raise SweepError("It returns complex numbers. Return their abs, or their real or imaginary parts.")
    if not array.size:
        raise SweepError(f"It returns an empty array, of shape {array.shape}. Its window may have too few steps.")
    return array


def call_statistic(model: Model, name: str, outputs: Mapping[str, ArrayLike], time: ArrayLike, p: Params) -> jax.Array:
    """Apply the model's statistic `name` to some outputs, each of which has the times `time` along its first axis.

    The arrays may be concrete or traced. A mistake in the statistic raises a `SweepError` that names it.
    """
    function = model.statistics[name]
    arguments = (p,) if takes_second_argument(function, "p") else ()
    try:
        return _as_real_array(call(function, _Run(model, outputs, time), *arguments))
    except SweepError as error:
        raise SweepError(f"The statistic `{name}` cannot be used. {error}") from error
