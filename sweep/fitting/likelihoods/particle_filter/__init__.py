"""The likelihood of counts with observation error, as a particle filter estimates it."""

from collections.abc import Mapping
from typing import Any

from sweep.fitting.interfaces.likelihood import LikelihoodKind
from sweep.fitting.request import ErrorModel
from sweep.kernels.model import Model
from sweep.request.counts.likelihoods import ObservationModel

from .building import build


def _read_errors(spec: Mapping[str, Any], model: Model, variables: list[str]) -> ErrorModel:
    """Read `likelihood`: the observation error of every variable, or of each."""
    distributions = ObservationModel.read(spec, variables)
    return ErrorModel(None, distributions, distributions.integer_variables)


PARTICLE_FILTER = LikelihoodKind(
    build=build,
    key="prediction",
    options=("particles", "precision"),
    read_errors=_read_errors,
    can_fix_error_params=True,
    width=lambda request: request.effort.particles * len(request.counts.values),
)
