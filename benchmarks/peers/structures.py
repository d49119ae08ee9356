"""A program for either release, in which each number of patches compiles on its own."""

import jax.numpy as jnp

import sweep


def step(state, p, t, rng):
    quality = rng.gamma(p.k, p.patches) / p.k
    young = rng.poisson(p.r * quality * state["n"] / (1 + state["n"] / 50))
    return {"n": rng.binomial(state["n"] + young, p.survival)}


model = sweep.Model(
    init=lambda p, rng: {"n": jnp.full(p.patches, 20.0)},
    step=step,
    outputs=lambda state, p: {"total": state["n"].sum()},
    params={"patches": sweep.Param(1, structural=True), "r": 1.5, "k": 4.0, "survival": 0.6},
)
grid = {"patches": list(range(1, 21))}
sweep.run(model, grid=grid, replicates=100, steps=50, observe=["final"], output="results/a.zarr", figures=False)
