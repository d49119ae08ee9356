"""Least squares, with asymptotic, bootstrap or robust profile intervals."""

from dataclasses import replace

from sweep.fitting.interfaces.inference import Inference
from sweep.fitting.interfaces.likelihood import Likelihood
from sweep.fitting.interfaces.method import Method
from sweep.fitting.request import FitContext

from .gradient import intervals
from .gradient.information import local_information
from .gradient.optimum import find_optimum, goodness_of_fit
from .gradient.robust import bootstrap_warning, robust_variance


def _infer(likelihood: Likelihood, context: FitContext) -> Inference:
    """Minimise the sum of squares. The intervals are robust if asked for, or else any bootstrap's, or asymptotic."""
    request = context.request
    optimum = find_optimum(likelihood, context)
    information = local_information(optimum.batches, optimum.best)
    variables = dict([goodness_of_fit(optimum, request)])
    inference = intervals.asymptotic(optimum, information, request.level, variables)
    if request.effort.bootstrap:
        inference = intervals.with_bootstrap(inference, optimum, information, request)
    if request.is_robust or request.effort.bootstrap:
        robust = robust_variance(optimum.batches, optimum.best.position, information)
        if request.is_robust:
            inference = intervals.with_profiles(inference, optimum, information, request.level, robust)
        else:
            warning = bootstrap_warning(robust, list(likelihood.vector.entries), request)
            inference = replace(inference, warnings=(warning,))
    return intervals.with_thresholds(inference, optimum)


def least_squares_on(likelihood: str) -> Method:
    """Least squares on the residuals of the named entry of `LIKELIHOODS`."""
    return Method(
        infer=_infer,
        options=lambda kind: ("starts", "bootstrap", "interval"),
        likelihood=likelihood,
        needs_residuals=True,
    )
