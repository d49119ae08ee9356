"""The stochastic Ricker model with Poisson counts in pypomp, in float32."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp
from pypomp.types import ObservationDict, ParamDict, RNGKey, StateDict

NAMES = ("r", "K", "sigma")


def rinit(theta_: ParamDict, key: RNGKey, covars=None, t0=None):
    return {"N": 30.0}


def rproc(X_: StateDict, theta_: ParamDict, key: RNGKey, covars=None, t=None, dt=None):
    growth = theta_["r"] * (1 - X_["N"] / theta_["K"]) + theta_["sigma"] * jax.random.normal(key)
    return {"N": X_["N"] * jnp.exp(growth)}


def dmeas(Y_: ObservationDict, X_: StateDict, theta_: ParamDict, covars=None, t=None):
    return jax.scipy.stats.poisson.logpmf(Y_["count"], X_["N"])


def _model(data, sets):
    def each(function):
        return lambda theta: {name: function(value) for name, value in theta.items()}

    return pypomp.Pomp(
        ys=pd.DataFrame({"count": data["count"].to_numpy(float)}, index=data["t"].to_numpy(float)),
        theta=pypomp.PompParameters([dict(zip(NAMES, map(float, own), strict=True)) for own in sets]),
        statenames=["N"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        dmeas=dmeas,
        par_trans=pypomp.ParTrans(each(jnp.log), each(jnp.exp)),
        nstep=1,
    )


def pfilter(data, values, sets, reps, particles):
    """Return a function that runs pypomp's particle filter, which maps over `sets` and loops over `reps`."""
    model = _model(data, [values] * sets)

    def run():
        model.pfilter(J=particles, reps=reps, key=jax.random.key(1))
        return np.asarray(model.results_history[-1].logLiks).ravel()

    return run


def mif(data, starts, particles, iterations, sd, last_sd):
    """Return a function that runs iterated filtering from each start, and gives the best by four further filters."""
    model, in_fifty = _model(data, starts), (last_sd / sd) ** (50 / iterations)
    first, walk = model.theta, pypomp.RWSigma(dict.fromkeys(NAMES, sd)).geometric_cooling(in_fifty)

    def run(seed):
        walking, judging = jax.random.split(jax.random.key(seed))
        model.mif(J=particles, M=iterations, rw_sd=walk, theta=first, key=walking)
        model.pfilter(J=particles, reps=4, key=judging)
        best = np.nanargmax(np.asarray(model.results_history[-1].logLiks).mean(1))
        return np.array([float(model.theta[int(best)][name]) for name in NAMES])

    return run
