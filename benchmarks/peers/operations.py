"""The models of `benchmarks/operations.py` in NumPy and SciPy: in float32, for a block of runs at a time."""

import numpy as np
from scipy import ndimage

from benchmarks.operations import BY_RANK, DISPERSAL, INDIVIDUALS, PATCHES, RIVALRY, STEPS, VALUES

BLOCK = 128  # runs: enough to hide Python's cost, and few enough to stay in the cache
ROWS = np.arange(BLOCK)[:, None]


def _uniform(rng):
    return rng.random((BLOCK, INDIVIDUALS), np.float32)


def by_searchsorted(trait, x, rng):
    """Choose parents by one search for all runs, each offset by its number. Sorted points are found much faster."""
    below = np.cumsum(1 / (1 + x * trait**2), axis=1)
    below /= below[:, -1:]
    points = np.sort(_uniform(rng))
    parents = np.searchsorted((below + ROWS).ravel(), (points + ROWS).ravel(), side="right")
    return trait.take(parents).reshape(trait.shape) + (_uniform(rng) - 0.5)


def by_multinomial(trait, x, rng):
    fitness = (1 / (1 + x * trait**2)).astype(float)
    offspring = rng.multinomial(INDIVIDUALS, fitness / fitness.sum(1, keepdims=True))
    return np.repeat(trait, offspring.ravel()).reshape(trait.shape) + (_uniform(rng) - 0.5)


def _feed(size, rival, x):
    return 0.9 * size + x * size / (size + rival) + 0.01 * BY_RANK


def by_argsort(size, x, rng):
    return _feed(size, size.take(np.argsort(_uniform(rng)) + INDIVIDUALS * ROWS), x)


def by_permuted(size, x, rng):
    return _feed(size, rng.permuted(size, axis=1), x)


def by_sort(size, x, rng):
    size += x * _uniform(rng)
    size.sort()
    size *= BY_RANK
    return size


def by_ndimage(n, x, rng):
    return ndimage.convolve((1 + x) * n / (1 + n), DISPERSAL[None], mode="constant")


def by_slices(n, x, rng):
    """Convolve by adding shifted slices of the flattened lattices, so that each slice is contiguous."""
    padded = np.pad((1 + x) * n / (1 + n), ((0, 0), (2, 2), (2, 2)))
    width = padded.shape[-1]
    length = padded.size - 4 * width - 4
    total = np.zeros_like(padded)
    for (row, column), share in np.ndenumerate(DISPERSAL[::-1, ::-1]):
        total.ravel()[:length] += share * padded.ravel()[row * width + column :][:length]
    return total[:, :-4, :-4]


def by_solve(n, x, rng):
    matrices = np.eye(10, dtype=np.float32) + x * n[..., None] * RIVALRY
    return np.linalg.solve(matrices, ((1 + x) * n + 0.1)[..., None])[..., 0]


def by_bincount(crowding, x, rng):
    patches = rng.integers(PATCHES, size=(BLOCK, INDIVIDUALS), dtype=np.uint16)
    arrivals = np.bincount((patches + PATCHES * ROWS).ravel(), minlength=crowding.size)
    return (1 - x) * crowding + x * arrivals.reshape(crowding.shape).astype(np.float32)


def simulate(name, start, replicates):
    step = globals()[name]
    rng = np.random.default_rng(0)
    squares = np.empty((len(VALUES), replicates), np.float32)
    for cell, x in enumerate(VALUES):
        for first in range(0, replicates, BLOCK):
            state = np.repeat(start[None].astype(np.float32), BLOCK, axis=0)
            for _ in range(STEPS):
                state = step(state, x, rng)
            squares[cell, first : first + BLOCK] = (state**2).reshape(BLOCK, -1).sum(1)
    return squares
