"""Equilibria, elasticities and derivatives over a grid, against what one would otherwise write."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pandas as pd

import sweep
from sweep.kernels.runtime.observers.equilibria import starts

from .race import Race, ours

BOX = {"x": [0, 1.2], "y": [0, 1], "z": [0, 20]}


def _food_chain(x, y, z, b, d):
    """The rates of the three-species food chain of Hastings & Powell (1991)."""
    grazed = 5 * x * y / (1 + b * x)
    hunted = 0.1 * y * z / (1 + 2 * y)
    return x * (1 - x) - grazed, grazed - hunted - 0.4 * y, hunted - d * z


def _stable_count(b, d, first_guesses):
    """Count the stable equilibria that `fsolve` finds within the box, from the given starting points."""
    from scipy.optimize import approx_fprime, fsolve

    def rates(point):
        return _food_chain(*point, b, d)

    low, high = np.transpose(list(BOX.values()))
    found = []
    for guess in first_guesses:
        point, _, verdict, _ = fsolve(rates, guess, full_output=True)
        is_inside = verdict == 1 and (point > low - 1e-6).all() and (point < high).all()
        if is_inside and all(abs(point - other).max() > 1e-4 for other in found):
            found.append(point)
    return sum(np.linalg.eigvals(approx_fprime(point, rates)).real.max() < 0 for point in found)


def _first_guesses():
    """Return 64 starting points: half spread through the box, a quarter near its low ends, a quarter on its faces."""
    low, high = np.transpose(list(BOX.values()))
    others = starts.low_discrepancy_points(16, 3)
    is_present = (np.arange(16)[:, None] >> np.arange(3)) % 2
    return low + (high - low) * np.vstack([starts.low_discrepancy_points(32, 3), others**3, others * is_present])


def stability_map():
    """Race a map of stable equilibria against a loop over `fsolve`.

    The loop takes one cell in 64, so our lead is 64 times what is printed. Neither side measures basins.
    """
    model = sweep.Model(
        init=lambda p, rng: dict.fromkeys("xyz", 1.0),
        rates=lambda state, p, t: dict(
            zip("xyz", _food_chain(*(state[name] for name in "xyz"), p.b, p.d), strict=True)
        ),
        params={"b": 2.0, "d": 0.01},
    )
    grid = {"b": np.linspace(0.5, 4, 256), "d": np.linspace(0.005, 0.03, 256)}
    work = ours("stable_count", model=model, grid=grid, observe=[{"equilibria": {"within": BOX, "basins": False}}])
    first_guesses = _first_guesses()

    def with_fsolve():
        return np.array([[_stable_count(b, d, first_guesses) for d in grid["d"][::8]] for b in grid["b"][::8]])

    peers = {"a loop over `fsolve`, on 1/64 of the cells": (lambda: with_fsolve, 100 / 64)}
    title = "A 256 × 256 stability map of a food chain"
    return Race(title, lambda: work()[::8, ::8], peers, lambda a, b: np.mean(a == b) > 0.99)


def elasticities(count=10_000):
    """Race the elasticities of matrices like the loggerhead turtle's against NumPy's `eig`.

    NumPy finds the left eigenvectors by inverting the right ones.
    """
    places = [(0, 4), (0, 5), (0, 6), *((i + 1, i) for i in range(6)), *((i, i) for i in (1, 2, 3, 6))]
    rng = np.random.default_rng(0)
    table = {f"A[{i},{j}]": rng.uniform(*((5, 100) if i == 0 else (0.05, 0.8)), count) for i, j in places}
    matrices = np.zeros((count, 7, 7))
    for (i, j), values in zip(places, table.values(), strict=True):
        matrices[:, i, j] = values
    model = sweep.Model(
        init=lambda p, rng: {"n": jnp.ones(7)},
        step=lambda state, p, t, rng: {"n": p.A @ state["n"]},
        params={"A": np.zeros((7, 7))},
    )
    keys = {"sample": pd.DataFrame(table), "observe": ["growth"], "derivatives": {"of": "growth_rate"}}

    def with_eig():
        values, vectors = np.linalg.eig(matrices)
        leading = values.real.argmax(1)
        every = np.arange(len(matrices))
        right = vectors[every, :, leading]
        left = np.linalg.inv(vectors)[every, leading]
        sensitivities = (left[:, :, None] * right[:, None]).real
        return (matrices * sensitivities / values[every, leading].real[:, None, None]).reshape(-1, 49)

    work = ours("growth_rate_elasticity", model=model, **keys)
    peers = {"NumPy's batched `eig`": (lambda: with_eig, 1)}
    return Race(f"All the elasticities of {count:,} matrices", work, peers, lambda a, b: np.allclose(a, b, atol=1e-4))


def _community(**dynamics):
    """Build a model of seven species, with 56 parameters, from its `step` or `rates`."""
    interactions = np.eye(7) + np.random.default_rng(0).uniform(0, 0.15, (7, 7))
    return sweep.Model(
        init=lambda p, rng: {"n": jnp.full(7, 0.1)},
        outputs=lambda state, p: {"total": state["n"].sum()},
        params={"r": np.linspace(0.8, 1.2, 7), "A": interactions},
        **dynamics,
    )


def _cost_of_derivatives(title, target, **keys):
    """Race a sweep with derivatives against the same without. The lead printed is the inverse of their cost."""
    keys |= {"observe": ["mean"]}
    alone = ours("total_mean", **keys)
    work = ours("total_mean", derivatives={"of": "total_mean"}, **keys)
    return Race(title, work, {"the same runs, with no derivatives": (lambda: alone, target)}, np.allclose)


def derivatives():
    def step(state, p, t, rng):
        return {"n": state["n"] * jnp.exp(p.r - p.A @ state["n"] + 0.1 * rng.normal(7))}

    title = "Derivatives to the 56 parameters of a noisy map"
    return _cost_of_derivatives(title, 0.1, model=_community(step=step), steps=1000, replicates=16384)


def derivatives_of_rates():
    model = _community(rates=lambda state, p, t: {"n": state["n"] * (p.r - p.A @ state["n"])})
    grid = {"r[0]": np.linspace(0.5, 1.5, 2048)}
    return _cost_of_derivatives("The same as differential equations", 0.1, model=model, steps=200, grid=grid)


WHY = {
    "stability_map": stability_map,
    "elasticities": elasticities,
    "more_elasticities": partial(elasticities, 100_000),
    "derivatives": derivatives,
    "derivatives_of_rates": derivatives_of_rates,
}
