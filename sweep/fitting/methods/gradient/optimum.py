"""The global optimum of a differentiable objective."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sweep.fitting.batches import Batches
from sweep.fitting.interfaces.likelihood import Likelihood
from sweep.fitting.interfaces.objective import log_prior_at
from sweep.fitting.request import FitContext, FitRequest
from sweep.kernels.errors import require

from .optimisers import AlternativeStarts, Solution, multistart
from .thresholds import ThresholdProfile, search_thresholds


class Optimum(NamedTuple):
    """The best fit, and what was learnt of any thresholds on the way to it."""

    batches: Batches  # whose data mark the counts that can be used at the optimum
    best: Solution
    threshold_profiles: list[ThresholdProfile]

    @property
    def alternative_starts(self) -> AlternativeStarts:
        """Other plausible values of the thresholds, from which every refit should start too."""
        return [start for profile in self.threshold_profiles for start in profile.alternative_starts]


def find_optimum(likelihood: Likelihood, context: FitContext) -> Optimum:
    """Minimise the loss from many starts.

    Which counts can be used was judged at the starting values. If the optimum disagrees, the search is made again.
    """
    require("optimistix", "fit")
    assert likelihood.gradient
    objective, data = likelihood.gradient
    batches = Batches(objective, data, context.devices)
    optimum = _search(batches, context.request)
    if not np.isfinite(optimum.best.loss):
        return optimum
    used = objective.usable(optimum.best.position, data)
    if np.array_equal(used, data.used):
        return optimum
    return _search(replace(batches, data=data._replace(used=used)), context.request)


def _search(batches: Batches, request: FitRequest) -> Optimum:
    """Minimise from the request's starts, and then improve the best fit in any parameters that set a threshold."""
    best = multistart(batches, request.effort.starts, request.seed)
    return Optimum(batches, *search_thresholds(batches, best, request.level))


def goodness_of_fit(optimum: Optimum, request: FitRequest) -> tuple[str, float]:
    """The name and value of the result's `sum_of_squares` or `log_likelihood`, which leaves out any priors."""
    batches, best, _ = optimum
    if batches.objective.has_residuals:
        return "sum_of_squares", 2 * best.loss
    if request.is_bayesian:
        return "log_likelihood", -best.loss - float(log_prior_at(batches.objective, best.position, batches.data))
    return "log_likelihood", -best.loss
