"""A race: the same work done by ecosweep and by each peer, which is given as a function that sets it up."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

import sweep

PEERS = Path(__file__).parent / "peers"
SCRATCH = tempfile.TemporaryDirectory()


@dataclass
class Race:
    work: str
    ours: Callable
    peers: dict[str, tuple[Callable, float | None]]  # name -> (set-up that returns the contender, target ratio)
    agree: Callable = field(default=lambda a, b: same_distribution(a, b))
    is_whole: bool = False  # whether each contender is already a process of its own


def same_distribution(a, b):
    """Whether the means of rows of replicates agree within sampling error, row by row and over all rows."""
    a, b = (np.reshape(x, (-1, np.shape(x)[-1])).astype(float) for x in (a, b))
    gap, variance = a.mean(1) - b.mean(1), a.var(1, ddof=1) / a.shape[1] + b.var(1, ddof=1) / b.shape[1]
    return np.mean(abs(gap) > 4 * np.sqrt(variance)) < 0.02 and abs(gap.sum()) <= 4.5 * np.sqrt(variance.sum())


def mostly_close(a, b):
    """Whether 95% of the values agree to 2%. Rounding makes the odd chaotic run diverge, so not all can."""
    return np.isclose(a, b, rtol=0.02, atol=0.01).mean() > 0.95


def ours(variable, **keys):
    """Return a function that runs a sweep and gives one variable's values."""
    return lambda: sweep.run(**keys, progress=False, figures=False)[variable].values


def peer(module, name, *arguments):
    """Return a set-up function, which imports a baseline from `peers/` and binds its arguments."""

    def set_up():
        function = getattr(__import__(f"benchmarks.peers.{module}", fromlist=[name]), name)
        return lambda: function(*arguments)

    return set_up
