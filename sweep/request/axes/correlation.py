"""`sample.correlation`: rank correlations between sampled parameters, by the method of Iman & Conover (1982).

Each parameter keeps its values, and so its strata. Only the way in which they are paired changes.
"""

import re
import warnings
from typing import Any

import numpy as np

from sweep import values as read
from sweep.kernels.elements import normalise_key
from sweep.kernels.errors import SweepError, SweepWarning, unknown

_KEY = "sample.correlation"
_REFINEMENTS = 20
_NEAR_ENOUGH = 0.02  # for a correlation, which no study knows more closely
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
        pair = [normalise_key(name.strip()) for name in _COMMA_BETWEEN_NAMES.split(text)]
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


def _spearman(midranks: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # a column that is all ties has no correlation
        found = np.nan_to_num(np.corrcoef(midranks.T))
    np.fill_diagonal(found, 1)
    return found


def _refined_ranks(scores: np.ndarray, wanted: np.ndarray, midranks: np.ndarray | None = None) -> np.ndarray:
    """The ranks of some mixture of the scores, with correlations near those `wanted`.

    Where values are tied, `midranks` has what each rank of each column counts as.
    """
    # Normal scores with this correlation have the wanted one in their ranks, on average. Chance is then corrected for.
    aim = 2 * np.sin(np.pi * wanted / 6)
    closest, least_miss = _ranks(scores), np.inf
    for _ in range(_REFINEMENTS):
        ranks = _ranks(scores @ _power(aim, 0.5))
        if midranks is None:
            miss = wanted - np.corrcoef(ranks.T)
        else:
            miss = wanted - _spearman(np.take_along_axis(midranks, ranks, 0))
        if abs(miss).max() < least_miss:
            closest, least_miss = ranks, abs(miss).max()
        if least_miss < 1e-3:
            break
        aim = aim + 0.7 * miss  # most of the miss, since all of it can overshoot
        if midranks is not None:
            aim = aim.clip(-1, 1)
    return closest


def _warn_of_a_miss(found: np.ndarray, wanted: np.ndarray, names: list[str], has_ties: np.ndarray, sets: int) -> None:
    miss = abs(found - wanted)
    if miss.max() <= max(_NEAR_ENOUGH, 2 / sets):  # a few sets can be paired in only a few ways
        return
    pair = np.unravel_index(miss.argmax(), miss.shape)
    tied = [names[i] for i in pair if has_ties[i]] or [name for name, ties in zip(names, has_ties, strict=True) if ties]
    fix = "Give a greater sample.n"
    if tied:
        fix = f"{tied[0]} has few distinct values, which limits it. Ask for a weaker one"
    warnings.warn(
        f"{_KEY} of {names[pair[0]]} and {names[pair[1]]} is {found[pair]:.2f} in the sample, and not "
        f"{wanted[pair]:g}. {fix}.",
        SweepWarning,
        stacklevel=2,
    )


def with_rank_correlations(columns: dict[str, np.ndarray], pairs: Pairs, seed: int) -> dict[str, np.ndarray]:
    """The same columns, each in a new order. The correlations are Spearman's, in which ties share their mean rank."""
    from scipy.stats import rankdata

    names = list(columns)
    wanted = as_a_matrix(pairs, names)
    in_order = [np.sort(values) for values in columns.values()]
    midranks = np.column_stack([rankdata(values) for values in in_order])
    if len(midranks) <= len(names):
        raise SweepError(f"{_KEY} needs more sets than parameters. Give a sample.n above {len(names)}.")
    scores = np.random.default_rng([seed, 1]).standard_normal(midranks.shape)
    scores = (scores - scores.mean(0)) @ _power(np.cov(scores.T), -0.5)

    def correlations(ranks: np.ndarray) -> np.ndarray:
        return _spearman(np.take_along_axis(midranks, ranks, 0))

    ranks = _refined_ranks(scores, wanted)
    has_ties = (np.diff(midranks, axis=0) == 0).any(0)
    if has_ties.any() and abs(correlations(ranks) - wanted).max() > _NEAR_ENOUGH:  # ties weaken a correlation
        ranks = _refined_ranks(scores, wanted, midranks)
    _warn_of_a_miss(correlations(ranks), wanted, names, has_ties, len(ranks))
    return {name: values[own] for name, values, own in zip(names, in_order, ranks.T, strict=True)}
