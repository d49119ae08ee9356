"""Wood's Ricker map fitted by pyABC, over the Numba simulator, with a process for each core."""

import logging
import os
import tempfile
import time
import warnings
from functools import cache

import numpy as np
import pyabc
from pyabc.predictor import LinearPredictor
from pyabc.sumstat import PredictorSumstat
from pyabc.util import EventIxs, ParTrafo

from .wood_ricker import observed_statistics, simulated_statistics

PARTICLES = 500


@cache
def _generator(process):
    """A stream of draws for each of the sampler's processes."""
    return np.random.default_rng(process)


def _distance():
    """An adaptive distance between learnt statistics: regressions for each parameter and for its square."""
    targets = ParTrafo([lambda x: x, np.square])
    learnt = PredictorSumstat(LinearPredictor(), fit_ixs=EventIxs(from_t=2), par_trafo=targets)
    return pyabc.AdaptivePNormDistance(scale_function=pyabc.distance.mad, sumstat=learnt)


def abc(counts, cubic, bounds, is_accurate, seconds):
    """Return a function that adds generations until `is_accurate(draws, weights)`, or until `seconds` have passed."""
    logging.getLogger("ABC").setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", "os.fork")  # JAX's warning; the sampler's processes never call JAX
    observed = observed_statistics(counts, cubic)
    priors = {name: pyabc.RV("uniform", low, high - low) for name, (low, high) in bounds.items()}

    def model(parameters):
        values = np.array([parameters[name] for name in bounds])
        return {"statistics": simulated_statistics(_generator(os.getpid()), values, cubic, 1)[0]}

    model({name: high for name, (_, high) in bounds.items()})  # compiles, before the processes fork

    def posterior(history):
        draws, weights = history.get_distribution()
        return draws[list(bounds)].to_numpy(), weights

    class UntilAccurate(pyabc.ABCSMC):
        def check_terminate(self, **keys):
            return is_accurate(*posterior(self.history)) or time.perf_counter() > self.deadline

    def run():
        sampler = pyabc.sampler.MulticoreEvalParallelSampler(len(os.sched_getaffinity(0)))
        smc = UntilAccurate(model, pyabc.Distribution(**priors), _distance(), PARTICLES, sampler=sampler)
        smc.deadline = time.perf_counter() + seconds
        with tempfile.TemporaryDirectory() as folder:
            smc.new(f"sqlite:///{folder}/abc.db", {"statistics": observed}).stores_sum_stats = False
            history = smc.run()
            print(f"(pyABC: {history.n_populations} generations, {history.total_nr_simulations:,} simulations)")
            return posterior(history)

    return run
