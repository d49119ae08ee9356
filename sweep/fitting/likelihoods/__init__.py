"""The likelihoods and losses. Each builds a `Likelihood` from a request, and knows nothing of the methods."""

from sweep.fitting.interfaces.likelihood import LikelihoodKind

from .particle_filter import PARTICLE_FILTER
from .skeleton import CURVE, ONE_STEP, TRAJECTORY
from .synthetic import SYNTHETIC_LIKELIHOOD

# A request selects one by giving its name to the option in its `key`.
LIKELIHOODS: dict[str, LikelihoodKind] = {
    "one_step": ONE_STEP,
    "trajectory": TRAJECTORY,
    "curve": CURVE,
    "filter": PARTICLE_FILTER,
    "synthetic": SYNTHETIC_LIKELIHOOD,
}
