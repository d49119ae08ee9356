"""Evolutionary rescue (after Gomulkiewicz & Holt 1995), with individuals that breed once, clonally, and die.

The best value of a trait jumps from 0 to `shift`, and the population declines. It lasts only if it adapts in time.
"""

import jax.numpy as jnp

import sweep


def init(p, rng):
    founders = sweep.arrivals(jnp.zeros(p.slots, bool), p.N0)
    return {"alive": founders.alive, "z": p.sd * rng.normal(p.slots)}


def step(state, p, t, rng):
    alive, z = state["alive"], state["z"]
    fitness = p.R * jnp.exp(-((z - p.shift) ** 2) / 2)
    crowding = jnp.minimum(1, p.K / (alive * fitness).sum())  # at most K young are expected
    born = sweep.births(jnp.zeros_like(alive), rng.poisson(alive * fitness * crowding))
    return {"alive": born.alive, "z": z[born.parent] + p.mutation * rng.normal(p.slots)}


def gone(state, p, t):
    return ~state["alive"].any()


model = sweep.Model(
    init=init,
    step=step,
    stop=gone,
    events={"extinction": gone},
    outputs=lambda state, p: {"N": state["alive"].sum(), "trait": state["z"].mean(where=state["alive"])},
    params={
        "slots": sweep.Param(500, low=1, structural=True),
        "N0": sweep.Param(380, low=0, integer=True),
        "K": 380.0,
        "R": 1.5,
        "shift": 1.5,
        "sd": 0.2,
        "mutation": 0.05,
    },
    time_unit="generation",
)
