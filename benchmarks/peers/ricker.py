"""The Ricker model in pypomp, and in xyzpy over Numba. Each returns N at the last step, with axes (r, replicate)."""

import numpy as np


def with_pypomp(rs, replicates, steps):
    """Return a function that simulates in pypomp, in float32 with its fast Poisson sampler.

    The measurement is the state itself, which costs nothing.
    """
    import jax
    import jax.numpy as jnp
    import pandas as pd
    import pypomp
    from pypomp.types import ParamDict, RNGKey, StateDict

    def rinit(theta_: ParamDict, key: RNGKey, covars=None, t0=None):
        return {"N": 50.0}

    def rproc(X_: StateDict, theta_: ParamDict, key: RNGKey, covars=None, t=None, dt=None):
        return {
            "N": pypomp.random.fast_poisson(key, X_["N"] * jnp.exp(theta_["r"] * (1 - X_["N"] / 100))).astype(float)
        }

    def rmeas(X_: StateDict, theta_: ParamDict, key: RNGKey, covars=None, t=None):
        return {"count": X_["N"]}

    model = pypomp.Pomp(
        ys=pd.DataFrame({"count": np.zeros(steps)}, index=np.arange(1.0, steps + 1)),
        theta=pypomp.PompParameters([{"r": float(r)} for r in rs]),
        statenames=["N"],
        t0=0.0,
        rinit=rinit,
        rproc=rproc,
        rmeas=rmeas,
        nstep=1,
    )
    return lambda: (
        model.simulate(replicates, key=jax.random.key(1))[0]["N"].to_numpy()[steps :: steps + 1].reshape(len(rs), -1)
    )


def with_xyzpy(rs, replicates, steps):
    import xyzpy

    from .with_numba import ricker

    runner = xyzpy.Runner(lambda r: ricker(r, replicates, steps), var_names="N", var_dims={"N": ["replicate", "time"]})
    return lambda: runner.run_combos({"r": rs}, verbosity=0)["N"].values[..., -1]
