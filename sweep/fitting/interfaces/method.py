"""The interface of a method of fitting."""

from collections.abc import Callable
from dataclasses import dataclass

from sweep.fitting.request import FitContext

from .inference import Inference
from .likelihood import Likelihood, LikelihoodKind


@dataclass(frozen=True, kw_only=True)
class Method:
    """An entry of `METHODS`: a way to get estimates, intervals and draws from any likelihood that it can use."""

    infer: Callable[[Likelihood, FitContext], Inference]
    # Lists the request's keys that it takes with a kind of likelihood, beyond those that every fit takes.
    options: Callable[[LikelihoodKind], tuple[str, ...]]
    likelihood: str | None = None  # the key in `LIKELIHOODS` that its name implies. Otherwise the request chooses.
    needs_residuals: bool = False  # whether it minimises a sum of squares, and so assumes no distribution of errors
    needs_simulator: bool = False  # whether it compares simulations with the counts, and never evaluates a likelihood
    is_bayesian: bool = False  # whether it takes priors and pools, and gives a posterior
