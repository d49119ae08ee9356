"""Models whose step is mostly one operation on an array, on one core. `peers/operations.py` has each in NumPy."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.signal import convolve2d

import sweep

from .race import Race, ours, peer, same_distribution

INDIVIDUALS = 300
PATCHES = 50
STEPS = 100
VALUES = np.linspace(0.1, 0.4, 8, dtype=np.float32)  # of the parameter x

_random = np.random.default_rng(0)
SIZES = _random.uniform(0.5, 1.5, INDIVIDUALS).astype(np.float32)
BY_RANK = np.linspace(0.5, 0.9, INDIVIDUALS, dtype=np.float32)
SEEDED = _random.uniform(0, 1, (32, 32)).astype(np.float32)
DISPERSAL = _random.dirichlet(np.ones(25)).reshape(5, 5).astype(np.float32)
RIVALRY = _random.uniform(0, 1, (10, 10)).astype(np.float32)


def choice(trait, p, rng):
    """Wright–Fisher, with stabilising selection and mutation."""
    fitness = 1 / (1 + p.x * trait**2)
    parents = rng.choice(INDIVIDUALS, fitness / fitness.sum(), INDIVIDUALS)
    return trait[parents] + (rng.uniform(INDIVIDUALS) - 0.5)


def shuffle(size, p, rng):
    """Each individual feeds beside a random rival."""
    rival = size[jnp.argsort(rng.uniform(INDIVIDUALS))]
    return 0.9 * size + p.x * size / (size + rival) + 0.01 * BY_RANK


def sort(size, p, rng):
    """Size-ranked survival: the higher an individual's rank, the more of its size it keeps."""
    return BY_RANK * jnp.sort(size + p.x * rng.uniform(INDIVIDUALS))


def convolve(n, p, rng):
    """Beverton–Holt growth on a lattice, and dispersal."""
    return convolve2d((1 + p.x) * n / (1 + n), DISPERSAL, mode="same")


def solve(n, p, rng):
    """An implicit step of competition among ten species."""
    return jnp.linalg.solve(jnp.eye(10) + p.x * n[:, None] * RIVALRY, (1 + p.x) * n + 0.1)


def bincount(crowding, p, rng):
    """Individuals land on random patches, which remember how crowded they have been."""
    arrivals = jnp.bincount(rng.choice(PATCHES, size=INDIVIDUALS), length=PATCHES)
    return (1 - p.x) * crowding + p.x * arrivals


def _close(a, b):
    return np.allclose(a, b, rtol=1e-4)


class Work(NamedTuple):
    title: str
    step: Callable
    start: np.ndarray
    replicates: int
    peers: dict[str, str]  # the function in `peers/operations.py`, by its label
    agree: Callable = same_distribution


WORK = {
    "choice": Work(
        "`rng.choice`, 300 picks by 300 weights",
        choice,
        SIZES,
        256,
        {"NumPy, `searchsorted`": "by_searchsorted", "NumPy, `multinomial` and `repeat`": "by_multinomial"},
    ),
    "shuffle": Work(
        "A shuffle of 300 by `argsort`",
        shuffle,
        SIZES,
        256,
        {"NumPy, `argsort`": "by_argsort", "NumPy, `permuted`": "by_permuted"},
    ),
    "sort": Work("`sort` of 300", sort, SIZES, 1024, {"NumPy": "by_sort"}),
    "convolve2d": Work(
        "`convolve2d` of 32 × 32 with 5 × 5",
        convolve,
        SEEDED,
        128,
        {"SciPy, `ndimage`": "by_ndimage", "NumPy, shifted slices": "by_slices"},
        _close,
    ),
    "solve": Work("`solve` of 10 × 10", solve, SIZES[:10], 1024, {"NumPy": "by_solve"}, _close),
    "bincount": Work("`bincount` of 300 in 50", bincount, np.zeros(PATCHES), 1024, {"NumPy": "by_bincount"}),
}


def operation(name):
    """Build the race for one operation. Every contender gives the sum of the squares of each run's last state."""
    work = WORK[name]
    model = sweep.Model(
        init=lambda p, rng: {"n": work.start},
        step=lambda state, p, t, rng: {"n": work.step(state["n"], p, rng)},
        outputs=lambda state, p: {"squares": (state["n"] ** 2).sum()},
        params={"x": 0.1},
    )
    keys = {"grid": {"x": VALUES}, "replicates": work.replicates, "steps": STEPS, "observe": ["final"], "devices": 1}
    peers = {
        label: (peer("operations", "simulate", step, work.start, work.replicates), 1)
        for label, step in work.peers.items()
    }
    title = f"{work.title}, {len(VALUES) * work.replicates:,} runs"
    return Race(title, ours("squares_final", model=model, **keys), peers, work.agree)


OPERATIONS = {name: partial(operation, name) for name in WORK}
