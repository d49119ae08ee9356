"""Requests with perturbed parameters and initial state, which show how well conditioned a result is.

A chaotic run diverges from any other computation of it, and no setting mends that. So a result counts as right if
parameters and an initial state within the expected error of the given ones would give it. This is backward error
analysis (Higham 2002).
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from sweep.kernels.draws import Rng
from sweep.kernels.elements import declared_param
from sweep.kernels.model import Param, Params, State
from sweep.request.axes.forcing import Forcing
from sweep.request.checked import Request
from sweep.values import ParamValue

# Parameters that are added to the model: the relative change in integer initial values, and in the others.
_INTEGER_PERTURBATION = "_perturbation_of_whole_numbers"
_OTHER_PERTURBATION = "_perturbation_of_other_numbers"


def perturbable(request: Request) -> Request:
    """Add parameters that perturb the request's initial state, so that one kernel serves every perturbation.

    The request of a model with no `init` is returned as it is.
    """
    model = request.model
    original_init = model.init
    if original_init is None:
        return request

    def init(p: Params, rng: Rng) -> State:
        directions = np.random.default_rng(0)

        def perturb(value: jax.Array) -> jax.Array:
            if not jnp.issubdtype(jnp.result_type(value), jnp.floating):
                return value
            size = jnp.where(value % 1 == 0, getattr(p, _INTEGER_PERTURBATION), getattr(p, _OTHER_PERTURBATION))
            return value * (1 + size * directions.uniform(0.5, 1, jnp.shape(value)))

        return jax.tree.map(perturb, original_init(p, rng))

    added = {_INTEGER_PERTURBATION: 0.0, _OTHER_PERTURBATION: 0.0}
    params = {**model.params, **{name: Param(value) for name, value in added.items()}}
    return replace(request, model=replace(model, init=init, params=params), params=request.params | added)


def perturbed(request: Request, size: float, number: int) -> Request:
    """Apply random relative changes of about `size` to a `perturbable` request, with `number` as their seed.

    Integer values may be counts or switches, which a change would spoil. So only even seeds change them. Structural and
    integer parameters, series and cases are never changed.
    """
    rng = np.random.default_rng(number)
    changes_integers = number % 2 == 0

    def perturb(name: str, value: ParamValue) -> ParamValue:
        param = declared_param(request.model, name)
        if param.structural or param.integer or name in request.tables or isinstance(value, Forcing):
            return value
        if name in (_INTEGER_PERTURBATION, _OTHER_PERTURBATION):
            return size * rng.normal() * (changes_integers or name == _OTHER_PERTURBATION)
        may_change = changes_integers | (np.asarray(value) % 1 != 0)
        return value * (1 + size * may_change * rng.normal(size=np.shape(value)))

    def perturb_all(values: dict[str, ParamValue]) -> dict[str, ParamValue]:
        return {name: perturb(name, value) for name, value in values.items()}

    axes = tuple(replace(axis, values=perturb_all(axis.values)) for axis in request.design.axes)
    return replace(request, params=perturb_all(request.params), design=replace(request.design, axes=axes))
