"""Likelihoods and sums of squares from the deterministic skeleton: the model with each draw replaced by its mean.

The three kinds differ only in what a count is predicted from: the census before, the model's start, or a row's inputs.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sweep import values as read
from sweep.fitting.interfaces.likelihood import LikelihoodKind
from sweep.fitting.request import ErrorModel
from sweep.fitting.types import LikelihoodName
from sweep.kernels.model import Model
from sweep.kernels.types import choices_of
from sweep.request.counts.likelihoods import ObservationModel

from .building import build


def _read_errors(spec: Mapping[str, Any], model: Model, variables: list[str]) -> ErrorModel:
    """Read `likelihood`: one distribution for every variable, or the model's own `log_likelihood`."""
    transform = spec.get("transform", "plain")
    has_its_own = bool(model.log_likelihood) and "time" in spec
    if has_its_own:
        default = "model"
    elif transform == "plain":
        default = "poisson"
    else:
        default = "normal"
    name = spec.get("likelihood", default)
    if not isinstance(name, str) or name == "binomial" or ":" in name:
        raise read.refuse("likelihood", name, 'that is an observation error, which needs prediction="filter"')
    read.choice("likelihood", name, choices_of(LikelihoodName))
    if name == "model" and (not has_its_own or "inputs" in spec or "prediction" in spec):
        raise read.refuse("likelihood", name, "it needs a model with a log_likelihood, a `time`, and no `inputs`")
    if name != "normal" and transform != "plain":
        raise read.refuse("transform", transform, f"the {name} likelihood is for plain counts")
    distributions = None if name == "model" else ObservationModel(dict.fromkeys(variables, name), transform)
    return ErrorModel(name, distributions, integer_variables=() if name == "normal" else variables)


TRAJECTORY = LikelihoodKind(build=build, key="prediction", has_exact_gradient=True, read_errors=_read_errors)
ONE_STEP = replace(TRAJECTORY, is_one_step=True)
CURVE = replace(TRAJECTORY, key=None, needs_time=False)
