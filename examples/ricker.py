"""A user's own model: the Ricker map with Poisson counts.

python -m sweep model=examples/ricker.py:ricker "grid.r={linspace:[0.5,4,64]}" replicates=200 "observe=[extinction]"
"""

import jax.numpy as jnp

import sweep


def init(p, rng):
    return {"N": p.N0}


def step(state, p, t, rng):
    return {"N": rng.poisson(state["N"] * jnp.exp(p.r * (1 - state["N"] / p.K)))}


ricker = sweep.Model(
    init=init,
    step=step,
    events={"extinction": lambda state, p, t: state["N"] == 0},
    params={
        "r": sweep.Param(2.0, low=0, doc="growth rate"),
        "K": sweep.Param(100.0, above=0, doc="carrying capacity"),
        "N0": sweep.Param(50.0, low=0, doc="starting number"),
    },
)
