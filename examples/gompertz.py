"""The Gompertz state-space model of Dennis et al. (2006). The counts are SIMULATED from it, with observation error.

python -m sweep --config-dir examples/conf +experiment=gompertz_fit output=fit.zarr
python -m sweep model=examples/gompertz.py:model sample.table=fit.zarr sample.state=last "observe=[scarce]"
"""

import jax.numpy as jnp

import sweep


def init(p, rng):
    """Draw the starting log population from the stationary distribution."""
    return {"x": p.a / (1 - p.c) + p.sigma / jnp.sqrt(1 - p.c**2) * rng.normal()}


def step(state, p, t, rng):
    return {"x": p.a + p.c * state["x"] + p.sigma * rng.normal()}


model = sweep.Model(
    init=init,
    step=step,
    outputs=lambda state, p: {"N": jnp.exp(state["x"])},
    events={"scarce": lambda state, p, t: jnp.exp(state["x"]) < 5},
    params={
        "a": sweep.Param(0.9, doc="growth rate"),
        "c": sweep.Param(0.7, low=-1, high=1, doc="1 less the strength of density dependence"),
        "sigma": sweep.Param(0.4, low=0, doc="SD of the process noise"),
    },
    about={"N": ("population", "birds"), "scarce": ("falling below 5 birds", "")},
    time_unit="year",
    steps=50,
)
