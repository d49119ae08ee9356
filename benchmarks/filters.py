"""The particle filter and its fit, against pypomp, on 100 simulated Poisson counts of a stochastic Ricker model."""

from functools import partial
from itertools import product

import numpy as np

import sweep
from sweep.engine.devices import find_devices
from sweep.fitting.likelihoods import LIKELIHOODS
from sweep.fitting.methods.derivative_free.evaluator import Evaluator
from sweep.fitting.methods.derivative_free.search import find_maximum
from sweep.fitting.reading import read_fit
from sweep.fitting.request import FitContext

from .coverage import RICKER, STUDIES, fit, simulate
from .race import Race, same_distribution

TRUTH, PARTICLES = STUDIES["ricker"][1], 1000
WALKS = (0.02, 0.002), (0.05, 0.0025)  # the first and last SD of `mif`'s perturbations
SEEDS = 5


def log_likelihoods(data, values, replicates):
    options = {"data": data, "time": "t", "columns": {"N": "count"}, "particles": PARTICLES}
    params = dict(zip(("r", "K", "sigma"), map(float, values), strict=True))
    keys = {"params": params, "replicates": replicates, "observe": [{"log_likelihood": options}], "progress": False}
    return sweep.run(RICKER, **keys)["log_likelihood"].values


def pfilter():
    """Race a batch of filters at the true parameters against pypomp's."""
    from .peers import pomp_ricker

    def agree(a, b):
        return same_distribution(a, b) and a.var() < 1.25 * b.var()

    data = simulate("ricker", 1, 100)
    peers = {"pypomp's `pfilter`": (lambda: pomp_ricker.pfilter(data, TRUTH, 16, 32, PARTICLES), 3)}
    return Race("512 filters of 1,000 particles", lambda: log_likelihoods(data, TRUTH, 512), peers, agree)


def mif(with_intervals=False):
    """Race our search against `mif`, both from 16 starts.

    `mif` gets the fewest iterations with which, for most seeds, it comes within 0.1 of our log-likelihood.
    """
    from .peers import pomp_ricker

    data = simulate("ricker", 1, 100)
    starts = list(STUDIES["ricker"][3]["free"].values()) * np.exp(np.random.default_rng(0).normal(0, 0.7, (16, 3)))

    def ours():
        if with_intervals:
            return fit("ricker", data)["estimate"].values
        keys = {"data": data, "time": "t", "columns": {"N": "count"}, "method": "mle", "prediction": "filter"}
        request = read_fit({"model": RICKER, "fit": keys | STUDIES["ricker"][3]})
        context = FitContext(request, find_devices("cpu", None), shows_progress=False)
        evaluator = Evaluator(LIKELIHOODS["filter"].build(context))
        return evaluator.constrain(find_maximum(evaluator, request.effort.starts, np.random.default_rng(0)).centre)

    def mean_log_likelihood(values):
        return log_likelihoods(data, values, 512).mean()

    def with_mif():
        maximum = mean_log_likelihood(ours())
        for iterations, walk in product((5, 10, 20, 40, 80), WALKS):
            theirs = pomp_ricker.mif(data, starts, PARTICLES, iterations, *walk)
            reached = [seed for seed in range(SEEDS) if mean_log_likelihood(theirs(seed)) > maximum - 0.1]
            print(f"(`mif` with {iterations} iterations and SDs {walk}: {len(reached)} of {SEEDS} seeds)", flush=True)
            if len(reached) > SEEDS / 2:
                return partial(theirs, reached[0])
        raise RuntimeError("`mif` does not reach our likelihood, so there is no time to compare.")

    peers = {"pypomp's `mif`, with no intervals": (with_mif, 3)}
    work = "All of `sweep.fit`: intervals, draws and hidden states too" if with_intervals else "The estimate"
    return Race(work, ours, peers, lambda a, b: abs(mean_log_likelihood(a) - mean_log_likelihood(b)) < 0.1)


FILTERS = {f.__name__: f for f in (pfilter, mif)} | {"whole_fit": partial(mif, True)}
