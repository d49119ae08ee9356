"""Nicholson and Bailey's hosts and parasitoids, which die out in one patch and last on a lattice of them.

python -m sweep --config-dir examples/conf +experiment=lattice
python -m sweep --config-dir examples/conf +experiment=lattice_waves
"""

import jax.numpy as jnp

import sweep


def disperse(x, share):
    """Move a fraction of each patch to its four neighbours, on a lattice whose edges join."""
    neighbours = sum(jnp.roll(x, by, axis) for by in (1, -1) for axis in (0, 1))
    return (1 - share) * x + share * neighbours / 4


def step(state, p, t, rng):
    escape = jnp.exp(-p.a * state["P"])
    H, P = p.R * state["H"] * escape, state["H"] * (1 - escape)
    return {"H": rng.poisson(disperse(H, p.mu_H)), "P": rng.poisson(disperse(P, p.mu_P))}


def init(p, rng):
    return {name: rng.negative_binomial(mean, 1, (p.size, p.size)) for name, mean in (("H", 28), ("P", 14))}


model = sweep.Model(
    init=init,
    step=step,
    events={"persistence": lambda state, p, t: state["P"].sum() == 0},
    params={"size": sweep.Param(32, low=1, structural=True), "R": 2.0, "a": 0.05, "mu_H": 0.2, "mu_P": 0.2},
    dims={"H": ["y", "x"], "P": ["y", "x"]},
    time_unit="generation",
)
