"""Stochastic differential equations, against Numba at the same step."""

import jax.numpy as jnp

import sweep

from .race import Race, ours, peer

STEPS, SUBSTEPS, SIGMA = 50, 16, 0.2
PEER = "Numba, by Euler–Maruyama"


def _model(start, drift, noise, **others):
    return sweep.Model(
        params={"sigma": SIGMA},
        init=lambda p, rng: {"N": start},
        rates=lambda s, p, t: {"N": drift(s["N"])},
        diffusion=lambda s, p, t: {"N": noise(s["N"], p)},
        solver={"substeps": SUBSTEPS},
        steps=STEPS,
        **others,
    )


def _numba(name, runs):
    return peer("noise", "simulate", name, runs, STEPS * SUBSTEPS, 1 / SUBSTEPS, SIGMA)


def scalar_sde():
    model = _model(0.5, lambda n: n * (1 - n), lambda n, p: p.sigma * n)
    run = ours("N_final", model=model, replicates=200_000, observe=["final"])
    return Race("200,000 runs of the stochastic logistic, 800 substeps", run, {PEER: (_numba("logistic", 200_000), 5)})


def patches_sde():
    model = _model(
        jnp.full(10, 0.5),
        lambda n: n * (1 - n) + 0.1 * (n.mean() - n),
        lambda n, p: p.sigma * n,
        outputs=lambda s, p: {"first": s["N"][0]},
    )
    run = ours("first_final", model=model, replicates=20_000, observe=["final"])
    return Race("20,000 runs of the same in 10 patches", run, {PEER: (_numba("patches", 20_000), 5)})


def first_passage():
    model = _model(1.0, lambda x: -0.05, lambda x, p: p.sigma, events={"passage": lambda s, p, t: s["N"] < 0})
    run = ours("passage", model=model, replicates=200_000, observe=["passage"])
    return Race("200,000 times of first passage", run, {"Numba, stopping early": (_numba("passage", 200_000), 3)})


NOISE = {"scalar_sde": scalar_sde, "patches_sde": patches_sde, "first_passage": first_passage}
