"""The array models in Numba: float32, fastmath, both cores, fixed sizes, and no allocation in a step.

Each model's function takes a value of x for each run, and gives each run's final total.
"""

import math

import numpy as np
from numba import prange

from ..arrays import DISPERSAL, RIVALRY, SEEDED, SURVIVAL, YEARS
from .threads import with_generators
from .with_numba import f32, fast, parallel

ONE = f32(1)
BY_RIVAL, BY_SOURCE = RIVALRY.T.copy(), DISPERSAL.T.copy()  # so that the inner loop is one of vector additions


@with_generators
def stages(rng, xs, steps):
    out = np.empty(len(xs), f32)
    for run in range(len(xs)):
        n, after = np.full(6, 10, f32), np.empty(6, f32)
        for _ in range(steps):
            year, total = int(rng.random() * 4), f32(0)
            for i in range(6):
                arriving = f32(0)
                for j in range(6):
                    arriving += YEARS[year, i, j] * n[j]
                after[i] = xs[run] * arriving
                total += after[i]
            for i in range(6):
                n[i] = after[i] / (ONE + total / f32(1000))
        out[run] = n.sum()
    return out


@with_generators
def species(rng, xs, steps):
    out = np.empty(len(xs), f32)
    for run in range(len(xs)):
        n, crowd = np.full(20, 0.1, f32), np.empty(20, f32)
        for _ in range(steps):
            crowd[:] = 0
            for j in range(20):
                rival = n[j]
                for i in range(20):
                    crowd[i] += BY_RIVAL[j, i] * rival
            for i in range(20):
                n[i] *= math.exp(xs[run] * (ONE - crowd[i]) + f32(0.1 * rng.standard_normal()))
        out[run] = n.sum()
    return out


@fast
def _disperse(edged, n):
    """Disperse from `edged` into `n`. `edged` has a border, which is first filled from the opposite side."""
    for i in range(1, 33):
        edged[0, i], edged[33, i], edged[i, 0], edged[i, 33] = edged[32, i], edged[1, i], edged[i, 32], edged[i, 1]
    for i in range(32):
        for j in range(32):
            neighbours = edged[i, j + 1] + edged[i + 2, j + 1] + edged[i + 1, j] + edged[i + 1, j + 2]
            n[i, j] = f32(0.6) * edged[i + 1, j + 1] + f32(0.1) * neighbours


@parallel
def lattice(xs, steps):
    out = np.empty(len(xs), f32)
    for run in prange(len(xs)):
        H, P, hosts, wasps = SEEDED.copy(), SEEDED.T.copy() / f32(2), np.empty((34, 34), f32), np.empty((34, 34), f32)
        for _ in range(steps):
            for i in range(32):
                for j in range(32):
                    escaping = H[i, j] * math.exp(f32(-0.05) * P[i, j])
                    hosts[i + 1, j + 1] = (ONE + xs[run]) * escaping / (ONE + H[i, j] / f32(50))
                    wasps[i + 1, j + 1] = H[i, j] - escaping
            _disperse(hosts, H)
            _disperse(wasps, P)
        out[run] = H.sum()
    return out


@parallel
def ages(xs, steps):
    """The model of age classes, with Numba's own binomial sampler, which is quicker than a Generator's."""
    out = np.empty(len(xs), f32)
    for run in prange(len(xs)):
        n = np.full(30, 50)
        for _ in range(steps):
            total = n.sum()
            born = np.random.poisson(xs[run] * (total - n[0] - n[1]) / (1 + total / 2000))
            for age in range(29, 0, -1):
                n[age] = np.random.binomial(n[age - 1], SURVIVAL[age - 1])
            n[0] = born
        out[run] = n.sum()
    return out


@with_generators
def patches(rng, xs, steps):
    out = np.empty(len(xs), f32)
    for run in range(len(xs)):
        n, grown = np.full(50, 50, f32), np.empty(50, f32)
        for _ in range(steps):
            for i in range(50):
                grown[i] = n[i] * math.exp(xs[run] * (ONE - n[i] / f32(100)) + f32(0.1 * rng.standard_normal()))
                n[i] = 0
            for j in range(50):
                leaving = grown[j]
                for i in range(50):
                    n[i] += BY_SOURCE[j, i] * leaving
        out[run] = n.sum()
    return out


@with_generators
def lag(rng, xs, steps):
    """The model with a lag, in a ring buffer so that nothing is shifted."""
    out = np.empty(len(xs), f32)
    for run in range(len(xs)):
        ring, n = np.full(32, 100, f32), f32(100)
        for t in range(steps):
            old = ring[t & 31]
            noise = f32(0.1 * rng.standard_normal())
            n = ring[t & 31] = f32(0.8) * n + f32(2) * xs[run] * old * math.exp(noise - old / f32(400))
        out[run] = ring.sum()
    return out


@fast
def _rates(x, n):
    first = f32(5) * n[0] * n[1] / (ONE + f32(1.5) * n[0])
    second = f32(0.1) * n[1] * n[2] / (ONE + f32(2) * n[1])
    return x * n[0] * (ONE - n[0]) - first, first - f32(0.4) * n[1] - second, second - f32(0.01) * n[2]


@fast
def _plus(n, weight, k):
    return n[0] + f32(weight) * k[0], n[1] + f32(weight) * k[1], n[2] + f32(weight) * k[2]


@fast
def _dormand_prince(x, n, a, h):
    """Attempt a step of length h. Returns the new state, its derivative and the mean square of the scaled error."""
    b = _rates(x, _plus(n, h / 5, a))
    c = _rates(x, _plus(_plus(n, h * (3 / 40), a), h * (9 / 40), b))
    d = _rates(x, _plus(_plus(_plus(n, h * (44 / 45), a), h * (-56 / 15), b), h * (32 / 9), c))
    y = _plus(_plus(n, h * (19372 / 6561), a), h * (-25360 / 2187), b)
    e = _rates(x, _plus(_plus(y, h * (64448 / 6561), c), h * (-212 / 729), d))
    y = _plus(_plus(_plus(n, h * (9017 / 3168), a), h * (-355 / 33), b), h * (46732 / 5247), c)
    f = _rates(x, _plus(_plus(y, h * (49 / 176), d), h * (-5103 / 18656), e))
    y = _plus(_plus(_plus(n, h * (35 / 384), a), h * (500 / 1113), c), h * (125 / 192), d)
    y = _plus(_plus(y, h * (-2187 / 6784), e), h * (11 / 84), f)
    g, size = _rates(x, y), f32(0)
    error = _plus(_plus(_plus((f32(0), f32(0), f32(0)), 71 / 57600, a), -71 / 16695, c), 71 / 1920, d)
    error = _plus(_plus(_plus(error, -17253 / 339200, e), 22 / 525, f), -1 / 40, g)
    for i in range(3):
        size += (h * error[i] / (f32(1e-9) + f32(1e-6) * max(abs(n[i]), abs(y[i])))) ** 2
    return y, g, size / f32(3)


@parallel
def chain(xs, steps):
    """The food chain by ecosweep's method and tolerance, landing on each integer time and keeping its step size."""
    out = np.empty(len(xs), f32)
    for run in prange(len(xs)):
        n, length = (f32(0.8), f32(0.2), f32(8)), ONE
        slope = _rates(xs[run], n)
        for _ in range(steps):
            left = ONE
            while left > 0:
                h = min(length, left)
                tried, its_slope, size = _dormand_prince(xs[run], n, slope, h)
                if size <= 1:
                    n, slope, left = tried, its_slope, left - h
                length = h * min(max(f32(0.9) * (size + f32(1e-20)) ** f32(-0.1), f32(0.2)), f32(10))
        out[run] = n[0] + n[1] + n[2]
    return out
