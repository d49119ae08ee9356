"""`sample.correlation`: rank correlations between sampled parameters, by the method of Iman & Conover (1982).

Each parameter keeps its values, and so its strata. Only the way in which they are paired changes.
"""

import re
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.elements import tidy
from sweep.kernels.errors import SweepError, unknown

_KEY = "sample.correlation"
_REFINEMENTS = 20
_COMMA_BETWEEN_NAMES = re.compile(r",(?![^\[]*\])")  # and not within A[0,1]

Pairs = dict[tuple[str, str], float]


def as_a_matrix(pairs: Pairs, names: list[str]) -> np.ndarray:
    matrix = np.eye(len(names))
    for (first, second), value in pairs.items():
        matrix[names.index(first), names.index(second)] = matrix[names.index(second), names.index(first)] = value
    return matrix


def read_correlations(given: Any, names: list[str]) -> Pairs:
    pairs: Pairs = {}
    for text, value in read.mapping(_KEY, given).items():
        pair = [tidy(name.strip()) for name in _COMMA_BETWEEN_NAMES.split(text)]
        if len(pair) != 2 or pair[0] == pair[1]:
            raise read.refuse(_KEY, text, 'name two parameters, as in {"a,b": 0.7}')
        for name in pair:
            if name not in names:
                raise unknown(f"parameter of sample.ranges in {_KEY}:", name, names)
        first, second = sorted(pair, key=names.index)
        correlation = read.number(f"{_KEY}.{text}", value)
        if abs(correlation) > 1 or (first, second) in pairs:
            raise read.refuse(f"{_KEY}.{text}", value, "give each pair once, with a number from -1 to 1")
        pairs[first, second] = correlation

    values, vectors = np.linalg.eigh(as_a_matrix(pairs, names))
    if values[0] < -1e-9:
        at_odds = [name for name, weight in zip(names, vectors[:, 0], strict=True) if abs(weight) > 0.05]
        raise SweepError(
            f"No sample can have the correlations that {_KEY} gives {', '.join(at_odds)}, as their matrix is not "
            "positive semi-definite. A pair that is left out has 0: if a and b both follow c closely, they must "
            "follow each other too."
        )
    return pairs


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    """Of a symmetric matrix, without the directions in which it is not positive."""
    values, vectors = np.linalg.eigh(matrix)
    is_positive = values > 1e-12
    return (vectors[:, is_positive] * values[is_positive] ** exponent) @ vectors[:, is_positive].T


def _ranks(columns: np.ndarray) -> np.ndarray:
    return columns.argsort(0, kind="stable").argsort(0)


def with_rank_correlations(cube: np.ndarray, wanted: np.ndarray, seed: int) -> np.ndarray:
    """The same columns, each in a new order."""
    if len(cube) <= len(wanted):
        raise SweepError(f"{_KEY} needs more sets than parameters. Give a sample.n above {len(wanted)}.")
    scores = np.random.default_rng([seed, 1]).standard_normal(cube.shape)
    scores = (scores - scores.mean(0)) @ _power(np.cov(scores.T), -0.5)
    # Normal scores with this correlation have the wanted one in their ranks, on average. Chance is then corrected for.
    aim = 2 * np.sin(np.pi * wanted / 6)
    closest, least_miss = _ranks(scores), np.inf
    for _ in range(_REFINEMENTS):
        ranks = _ranks(scores @ _power(aim, 0.5))
        miss = wanted - np.corrcoef(ranks.T)
        if abs(miss).max() < least_miss:
            closest, least_miss = ranks, abs(miss).max()
        if least_miss < 1e-3:
            break
        aim = aim + 0.7 * miss
    return np.take_along_axis(np.sort(cube, 0), closest, 0)
