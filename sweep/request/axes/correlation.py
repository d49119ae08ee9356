"""Reading `sample.correlation`, the rank correlations between sampled parameters, and applying it to a sample."""

import re
import warnings

import numpy as np

from sweep import values as read
from sweep.kernels.elements import normalise_key
from sweep.kernels.errors import SweepError, SweepWarning, unknown
from sweep.numerics.rank_correlation import TOLERANCE, CorrelatedSample, conflicting_columns, iman_conover

_KEY = "sample.correlation"
_COMMA_BETWEEN_NAMES = re.compile(r",(?![^\[]*\])")  # and not within A[0,1]

Pairs = dict[tuple[str, str], float]  # the correlation of each pair of parameters


def _correlation_matrix(pairs: Pairs, names: list[str]) -> np.ndarray:
    """The symmetric matrix of the correlations in `pairs`, in the order of `names`. A pair that is left out has 0."""
    matrix = np.eye(len(names))
    for (first, second), value in pairs.items():
        matrix[names.index(first), names.index(second)] = matrix[names.index(second), names.index(first)] = value
    return matrix


def read_correlations(given: object, names: list[str]) -> Pairs:
    """Read the correlations between the parameters `names`, and refuse any that no sample could have together."""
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

    conflicting = conflicting_columns(_correlation_matrix(pairs, names))
    if conflicting is not None:
        at_odds = [names[index] for index in conflicting]
        raise SweepError(
            f"No sample can have the correlations that {_KEY} gives {', '.join(at_odds)}, as their matrix is not "
            "positive semi-definite. A pair that is left out has 0: if a and b both follow c closely, they must "
            "follow each other too."
        )
    return pairs


def _warn_if_off_target(sample: CorrelatedSample, target: np.ndarray, names: list[str]) -> None:
    """Warn of the pair whose correlation is furthest from its target, if the difference matters."""
    error = abs(sample.correlations - target)
    sets = len(sample.columns[0])
    if error.max() <= max(TOLERANCE, 2 / sets):  # a few sets can be paired in only a few ways
        return
    pair = np.unravel_index(error.argmax(), error.shape)
    has_ties = sample.has_ties
    tied = [names[i] for i in pair if has_ties[i]] or [name for name, ties in zip(names, has_ties, strict=True) if ties]
    fix = "Give a greater sample.n"
    if tied:
        fix = f"{tied[0]} has few distinct values, which limits it. Ask for a weaker one"
    warnings.warn(
        f"{_KEY} of {names[pair[0]]} and {names[pair[1]]} is {sample.correlations[pair]:.2f} in the sample, and not "
        f"{target[pair]:g}. {fix}.",
        SweepWarning,
        stacklevel=2,
    )


def with_rank_correlations(columns: dict[str, np.ndarray], pairs: Pairs, seed: int) -> dict[str, np.ndarray]:
    """Reorder each parameter's values to give nearly the Spearman correlations in `pairs`, or warn if that fails."""
    names = list(columns)
    if len(columns[names[0]]) <= len(names):
        raise SweepError(f"{_KEY} needs more sets than parameters. Give a sample.n above {len(names)}.")
    target = _correlation_matrix(pairs, names)
    sample = iman_conover(list(columns.values()), target, seed)
    _warn_if_off_target(sample, target, names)
    return dict(zip(names, sample.columns, strict=True))
