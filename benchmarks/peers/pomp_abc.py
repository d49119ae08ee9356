"""Wood's Ricker map fitted by pypomp's `abc`, which is ABC by MCMC, in float32 and with a thread for each core.

It needs probes, a tolerance, starts and a proposal from its user. Here they come from pilot simulations in Numba,
which is quicker than pypomp. The probes are either the statistics, each in units of its median absolute difference from
the observed one, or regressions for the parameters (Fearnhead & Prangle 2012), which pypomp does not itself offer.
"""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from pypomp.random import fast_poisson
from pypomp.types import ParamDict, RNGKey, StateDict

from examples import noisy_ricker

from .wood_ricker import observed_statistics, statistics_at

CHAINS = 64  # in each thread
BLOCK = 250  # iterations between two checks of the accuracy
THINNING = 10
PILOT = 100_000  # simulations from the prior
_NEAR = 0.1  # the share of the pilot, nearest to the counts, from which the probes are learnt a second time
_WITHIN_TOLERANCE = 0.001  # the share of the pilot that lies within the tolerance


def rinit(theta_: ParamDict, key: RNGKey, covars=None, t0=None):
    return {"log_N": 0.0}


def rproc(X_: StateDict, theta_: ParamDict, key: RNGKey, covars=None, t=None, dt=None):
    growth = theta_["log_r"] - jnp.exp(X_["log_N"]) + theta_["sigma"] * jax.random.normal(key)
    return {"log_N": X_["log_N"] + growth}


def rmeas(X_: StateDict, theta_: ParamDict, key: RNGKey, covars=None, t=None):
    return {"count": fast_poisson(key, theta_["phi"] * jnp.exp(X_["log_N"])).astype(float)}


def _statistics(run, cubic):
    changes = jnp.sort(jnp.diff(run["count"]))
    simple = jnp.array([run["count"].mean(), (run["count"] == 0).sum()])
    ordered = cubic @ (changes - changes.mean())
    return jnp.concatenate([simple, noisy_ricker.autocovariances(run), noisy_ricker.autoregression(run), ordered])


def _scaled(differences, sets):
    """Return a function that puts the differences from the observed statistics on one scale."""
    scale = np.median(abs(differences), 0).clip(1e-9)  # a whole number's may be 0
    return lambda differences, xp: differences / scale


def _regressed(differences, sets):
    """Return a function from the differences to the change in the predicted parameters, in residual SDs."""
    scaled = _scaled(differences, sets)

    def features(differences, xp):
        tamed = xp.arcsinh(scaled(differences, xp))  # since they have long tails
        return xp.concatenate([tamed, tamed**2], -1)

    x, y = (each - each.mean(0) for each in (features(differences, np), sets))
    coefficients = np.linalg.lstsq(x, y)[0]
    coefficients /= (y - x @ coefficients).std(0)
    return lambda differences, xp: features(differences, xp) @ coefficients


def _pilot(counts, cubic, bounds, learn):
    """Learn the probes. Returns them as one function of a run, the tolerance, and the pilot's values within it."""
    sets = np.random.default_rng(0).uniform(*np.transpose(list(bounds.values())), (PILOT, len(bounds)))
    observed = observed_statistics(counts, cubic)
    differences = statistics_at(sets, cubic) - observed
    near = np.arange(PILOT)
    for _ in range(2):
        probes = learn(differences[near], sets[near])
        distances = np.linalg.norm(probes(differences, np), axis=1)
        near = np.argsort(distances)[: int(_NEAR * PILOT)]
    tolerance = np.quantile(distances, _WITHIN_TOLERANCE)
    return lambda run: probes(_statistics(run, cubic) - observed, jnp), tolerance, sets[distances < tolerance]


def abc(counts, cubic, bounds, is_accurate, seconds, regresses):
    """Return a function that lengthens the chains until `is_accurate(draws, weights)`, or `seconds` have passed."""
    pilot = partial(_pilot, counts, cubic, bounds, _regressed if regresses else _scaled)
    learnt, tolerance, starts = pilot()
    names = list(bounds)
    # XLA works out the statistics once, though each probe asks for them.
    probes = {str(i): lambda run, i=i: learnt(run)[i] for i in range(len(learnt({"count": counts})))}
    proposal = pypomp.MVNRWFull(np.cov(starts.T), names)

    def dprior(theta_: ParamDict):
        inside = jnp.array([(low < theta_[name]) & (theta_[name] < high) for name, (low, high) in bounds.items()])
        return jnp.where(inside.all(), 0.0, -jnp.inf)

    model = pypomp.Pomp(
        ys=pd.DataFrame({"count": counts}, index=np.arange(1.0, len(counts) + 1)),
        theta=pypomp.PompParameters([dict(zip(names, map(float, starts[0]), strict=True))]),
        statenames=["log_N"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        rmeas=rmeas,
        dprior=dprior,
        nstep=1,
    )
    assert list(model.canonical_param_names) == names
    structure = model.to_struct()

    # The method `Pomp.abc` would compile again at every call.
    @jax.jit
    def block(first, key):
        keys = jax.random.split(key, CHAINS)
        return pypomp.functional.abc(structure, first, proposal, probes, tolerance, BLOCK, keys)[2][:, ::THINNING]

    threads = len(os.sched_getaffinity(0))
    firsts = np.random.default_rng(0).choice(starts, (threads, CHAINS)).astype(np.float32)
    block(firsts[0], jax.random.key(0))  # compiles

    def run():
        deadline = time.perf_counter() + seconds
        pilot()  # for its time; it gives what has been compiled in
        positions, blocks = firsts, []
        with ThreadPoolExecutor(threads) as pool:
            while True:
                keys = jax.random.split(jax.random.key(len(blocks)), threads)
                traces = np.array(list(pool.map(lambda *own: np.asarray(block(*own)), positions, keys)))
                positions = traces[:, :, -1]
                blocks.append(traces[:, :, 1:].reshape(-1, len(names)))
                draws = np.concatenate(blocks)
                posterior = draws, np.ones(len(draws))
                if is_accurate(*posterior) or time.perf_counter() > deadline:
                    return posterior

    return run
