"""Blowflies in several cages, a day at a time: the model of Gurney, Blythe & Nisbet (1980) with a delay of 14 days."""

import jax.numpy as jnp

import sweep

DELAY = 14


def step(state, p, t, rng):
    parents = state["earlier"][0]
    emerging = p.P * parents * jnp.exp(-parents / p.N0)
    return {"N": state["N"] * jnp.exp(-p.delta) + emerging, "earlier": jnp.append(state["earlier"][1:], state["N"])}


model = sweep.Model(
    init=lambda p, rng: {"N": 0.0, "earlier": jnp.zeros(DELAY)},
    step=step,
    params={
        "P": sweep.Param(3.0, above=0, doc="offspring of an uncrowded fly that emerge", unit="1/day"),
        "N0": sweep.Param(600.0, above=0, doc="number of flies at which the most emerge"),
        "delta": sweep.Param(0.2, above=0, doc="death rate", unit="1/day"),
    },
    about={"N": ("adult flies", "")},
    time_unit="day",
)
