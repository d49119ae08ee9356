"""The synthetic likelihood of the counts' statistics (Wood 2010), with the simulator that ABC uses too."""

from collections.abc import Mapping
from typing import Any

from sweep.fitting.interfaces.likelihood import LikelihoodKind
from sweep.fitting.request import ErrorModel, FitRequest
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.request.counts.statistics import read_statistics

from .building import build

_ABC_WIDTH = 1000  # simulations, by which a batch of ABC's compares with the filters in one of a fit's


def _read_errors(spec: Mapping[str, Any], model: Model, variables: list[str]) -> ErrorModel:
    """Check `statistics` and `transform`. There is no error model to read, since the model's outputs include it."""
    read_statistics(spec.get("statistics"), model, variables)
    if spec.get("transform", "plain") != "plain":
        raise SweepError("A fit by statistics takes no `transform`. Take the log or the root within a statistic.")
    return ErrorModel()


def _width(request: FitRequest) -> int:
    return (request.effort.simulations or _ABC_WIDTH) * len(request.counts.values)


SYNTHETIC_LIKELIHOOD = LikelihoodKind(
    build=build,
    key="likelihood",
    options=("statistics", "simulations", "precision"),
    read_errors=_read_errors,
    can_fit_integers=True,
    width=_width,
)
