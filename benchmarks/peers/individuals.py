"""Evolutionary rescue in Numba, with lists that hold only the living. A run ends when its population dies out."""

import numpy as np

from .threads import with_generators


@with_generators
def _final_numbers(rng, shifts, steps, slots, N0, K, R, sd, mutation):
    numbers = np.empty(len(shifts))
    z, young, fitness = np.empty(2 * slots), np.empty(2 * slots), np.empty(2 * slots)
    for run, shift in enumerate(shifts):
        count = N0
        for i in range(count):
            z[i] = sd * rng.standard_normal()
        for _ in range(steps):
            total = 0.0
            for i in range(count):
                fitness[i] = R * np.exp(-((z[i] - shift) ** 2) / 2)
                total += fitness[i]
            crowding = min(1.0, K / total)
            born = 0
            for i in range(count):
                for _ in range(rng.poisson(fitness[i] * crowding)):
                    young[born] = z[i] + mutation * rng.standard_normal()
                    born += 1
            z, young, count = young, z, born
            if count == 0:
                break
        numbers[run] = count
    return numbers


def rescue(shifts, replicates, steps, params):
    """Return the final number of individuals, with the axes (shift, replicate)."""
    values = [params[name] for name in ("slots", "N0", "K", "R", "sd", "mutation")]
    return _final_numbers(np.repeat(shifts, replicates), steps, *values).reshape(len(shifts), replicates)
