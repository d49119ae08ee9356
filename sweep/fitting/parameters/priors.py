"""Priors, each on one parameter. They are the distributions from which a sweep can sample."""

from sweep.numerics.distributions import Distribution as PriorDistribution
from sweep.request.axes.distributions import read_distribution as read_prior

__all__ = ["PriorDistribution", "read_prior"]
