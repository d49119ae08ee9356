"""A request to fit: its keys, and what it holds once `reading.py` has checked it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sweep.engine.devices import Devices
from sweep.kernels.model import Model
from sweep.kernels.types import keys_of
from sweep.request.counts.likelihoods import ObservationModel
from sweep.store.checkpoints import Checkpoint
from sweep.values import ParamValue

from .data.counts import Counts
from .parameters.free import FittedParam, Pool
from .types import FitOptions

# The keys at the top of a request, `fit` among them.
OUTER_KEYS = (
    "model",
    "params",
    "dt",
    "solver",
    "precision",
    "seed",
    "fit",
    "name",
    "description",
    "figures",
    "output",
    "overwrite",
    "device",
    "devices",
    "verify",
    "compile_cache",
    "progress",
)
# The keys within `fit`.
KEYS = keys_of(FitOptions)


class Effort(NamedTuple):
    """How much computing a fit may use."""

    starts: int
    bootstrap: int  # refits
    chains: int
    draws: int  # in each chain
    warmup: int
    particles: int
    simulations: int  # for each value of a synthetic likelihood; 0 if the method asks for none
    budget: int  # simulations in all, for a method that compares them with the counts itself; otherwise 0


class ErrorModel(NamedTuple):
    """How the counts scatter about the model's predictions. Least squares assumes nothing, so has the defaults."""

    name: str | None = None  # of the one distribution that serves every variable, or "model" for the model's own
    distributions: ObservationModel | None = None  # by variable, with the parameters that they add, such as sd_N
    integer_variables: Collection[str] = ()  # those whose counts must be integers


@dataclass(frozen=True)
class FitRequest:
    """What to fit, checked and with every default filled in."""

    model: Model
    method: str  # a key of `METHODS`
    likelihood: str  # a key of `LIKELIHOODS`
    is_bayesian: bool  # whether the estimate is a posterior's median, and not an optimum
    counts: Counts
    free: dict[str, FittedParam]  # the model's parameters that are to be estimated
    free_error_params: dict[str, FittedParam]  # such as sd_N, where they are listed in `free`
    pools: tuple[Pool, ...]
    fixed: dict[str, ParamValue]  # the values of the parameters that are neither free nor inputs
    errors: ErrorModel
    transform: str
    one_step: bool  # whether each count is predicted from the one before
    bridges_gaps: bool  # whether a one-step fit steps across missing censuses
    precision: str
    level: float  # of the intervals
    is_robust: bool  # whether the intervals are robust profiles, for least squares
    seed: int
    effort: Effort
    resolved: dict[str, Any]  # the request as the store records it

    @property
    def predictable(self) -> np.ndarray:
        """A mask of the counts that there is something to predict from."""
        return self.counts.predictable(self.one_step)

    @property
    def candidates(self) -> np.ndarray:
        """A mask of the counts that could be fitted: the predictable ones, less any that follow an unbridged gap."""
        if self.one_step and not self.bridges_gaps:
            return self.predictable & self.counts.follows_a_count
        return self.predictable


class FitContext(NamedTuple):
    """A request, with the devices that are to compute it. Every likelihood and method is given one."""

    request: FitRequest
    devices: Devices
    shows_progress: bool
    checkpoint: Checkpoint = Checkpoint()  # which keeps the answers of simulations, for after a kill
