"""Requests whose parameters and starting state are a little off, which show how well conditioned a result is.

A chaotic run parts from any other computation of it, and no setting mends that. So a result counts as right if
parameters and a start within the expected error of the given ones would give it. This is backward error analysis
(Higham 2002).
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.elements import declared_param
from sweep.kernels.model import Param, Params, State
from sweep.request.axes.forcing import Forcing
from sweep.request.checked import Request

# Parameters that are added to the model: the relative change in the starting values that are whole numbers, and in
# the others.
_OF_WHOLE = "_perturbation_of_whole_numbers"
_OF_OTHERS = "_perturbation_of_other_numbers"


def perturbable(request: Request) -> Request:
    """The same request, with parameters for a change in its starting state, so that one kernel serves every change."""
    model = request.model
    own_init = model.init
    if own_init is None:
        return request

    def init(p: Params, rng: Any) -> State:
        directions = np.random.default_rng(0)

        def perturb(value: Any) -> Any:
            if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
                return value
            size = jnp.where(value % 1 == 0, getattr(p, _OF_WHOLE), getattr(p, _OF_OTHERS))
            return value * (1 + size * directions.uniform(0.5, 1, jnp.shape(value)))

        return jax.tree.map(perturb, own_init(p, rng))

    added = {_OF_WHOLE: 0.0, _OF_OTHERS: 0.0}
    params = {**model.params, **{name: Param(value) for name, value in added.items()}}
    return replace(request, model=replace(model, init=init, params=params), params=request.params | added)


def perturbed(request: Request, size: float, number: int) -> Request:
    """A `perturbable` request, with random relative changes of about this size, for which `number` is the seed.

    Whole numbers may be counts or switches, which a change would spoil. So only every other seed changes them.
    """
    rng = np.random.default_rng(number)
    changes_whole_numbers = number % 2 == 0

    def perturb(name: str, value: Any) -> Any:
        param = declared_param(request.model, name)
        if param.structural or param.integer or name in request.tables or isinstance(value, Forcing):
            return value
        if name in (_OF_WHOLE, _OF_OTHERS):
            return size * rng.normal() * (changes_whole_numbers or name == _OF_OTHERS)
        may_change = changes_whole_numbers | (np.asarray(value) % 1 != 0)
        return value * (1 + size * may_change * rng.normal(size=np.shape(value)))

    def perturb_all(values: dict[str, Any]) -> dict[str, Any]:
        return {name: perturb(name, value) for name, value in values.items()}

    axes = tuple(replace(axis, values=perturb_all(axis.values)) for axis in request.design.axes)
    return replace(request, params=perturb_all(request.params), design=replace(request.design, axes=axes))
