"""Twenty species with random interactions. By May's bound, they are stable only if sigma * sqrt(S * C) < 1.

python -m sweep --config-dir examples/conf +experiment=community
"""

import jax.numpy as jnp

import sweep

S = 20


def prepare(p, rng):
    links = rng.binomial(1, p.C, (S, S))
    return {"A": jnp.where(jnp.eye(S), -1, p.sigma * links * rng.normal((S, S)))}


model = sweep.Model(
    prepare=prepare,
    init=lambda p, rng: {"n": jnp.ones(S)},  # an equilibrium, about which `lyapunov` finds the leading eigenvalue
    rates=lambda state, p, t: {"n": state["n"] * (p.A @ (state["n"] - 1))},
    params={"sigma": sweep.Param(0.2, low=0, doc="SD of interactions"), "C": sweep.Param(0.5, low=0, high=1)},
    dims={"n": ["species"]},
)
