"""Delays by the method of steps: the past is SciPy's own solution of earlier steps."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from sweep.kernels.model import State
from sweep.kernels.runtime.tracing.contract import named_arrays
from sweep.kernels.runtime.trees import Tree

from .rates import Solution, Unsolved, jumps, solve
from .run import PlainRun

_MOST_STRETCHES = 8  # in a dt
_LOOKS = 2**11  # times at which `history` is looked at for jumps
_CLOSE_LOOKS = 2**17  # and before a difference is believed
_MOST_GUESSES = 30
_GUESSES_IN_A_TRIAL = 8  # whose own errors keep it from settling


class Stretch(NamedTuple):
    begins: float
    solution: Solution
    switches: Sequence[float] = ()  # times about which it may not be smooth


Past = tuple[Stretch, ...]  # from time 0 on


def _history(run: PlainRun) -> Callable[[Any], State]:
    """The model's `history`, as a function of the time."""
    history = run.model.history
    assert history
    compiled = run.compile("history", lambda p, rng, time: named_arrays(history(p, time), "history"))
    return partial(compiled, run.values(0), run.key, 1)


def _before_time_0(run: PlainRun, start: State, time: float) -> State:
    if run.model.history is None:
        return start
    given = jax.device_get(_history(run)(np.float64(time)))
    return start | {name: np.broadcast_to(x, start[name].shape).astype(start[name].dtype) for name, x in given.items()}


def look_up(run: PlainRun, past: Past, time: float) -> State:
    if time < 0:
        return _before_time_0(run, past[0].solution(0.0), time)
    return next(stretch for stretch in reversed(past) if stretch.begins <= time).solution(time)


def _jumps_in_history(run: PlainRun, first: float, last: float) -> np.ndarray:
    if run.model.history is None or first >= 0:
        return np.array([])
    looks = _CLOSE_LOOKS if run.rounding.is_last_resort else _LOOKS
    times = np.linspace(first, min(last, 0), looks, endpoint=False)
    arrays = [np.reshape(values, (looks, -1)) for values in jax.tree.leaves(jax.vmap(_history(run))(times))]
    return jumps(times, np.concatenate(arrays, -1, dtype=float)) if arrays else np.array([])


def _returns(run: PlainRun, past: Past, lengths: Collection[float], begins: float, end: float) -> np.ndarray:
    """The times in a span at which a switch comes back, after one delay or two. SciPy would step over a short pulse."""
    lags = {first + second for first in lengths for second in (0, *lengths)}
    switches = [time for stretch in past for time in stretch.switches]
    times = np.concatenate([np.append(switches, _jumps_in_history(run, begins - lag, end - lag)) + lag for lag in lags])
    return times[(begins < times) & (times < end)]


def _level(state: State) -> Solution:
    return lambda time: state


def _are_alike(run: PlainRun, old: Tree, new: Tree) -> bool:
    tolerance = {name: run.model.solver[name] for name in ("rtol", "atol")}
    return all(np.allclose(a, b, **tolerance) for a, b in zip(*map(jax.tree.leaves, (old, new)), strict=True))


def flow(run: PlainRun, rates: Callable[..., Tree], state: State, t: int, past: Past) -> Past:
    """The past, up to the end of step t. A stretch that is longer than a delay is solved again until it settles."""
    model = run.model
    lengths = {
        name: float(run.call(f"delay {name}", lambda p, rng, delay=delay: delay(p), 0))
        for name, delay in model.delays.items()
    }
    shortest = min(lengths.values())
    stretches = math.ceil(model.dt / shortest) if shortest * _MOST_STRETCHES >= model.dt else 2
    ends = np.linspace((t - 1) * model.dt, t * model.dt, stretches + 1)
    for begins, end in itertools.pairwise(ends):
        solution = _level(state)
        returns = _returns(run, past, lengths.values(), begins, end)
        for guess in itertools.count():
            known = (*past, Stretch(begins, solution))

            def then(time: float, known: Past = known) -> tuple[Tree]:
                return ({name: look_up(run, known, time - length) for name, length in lengths.items()},)

            guessed = solution(end)
            solution = solved = solve(rates, state, (begins, end), model.solver, run.rounding, then, returns)
            if shortest >= end - begins or _are_alike(run, guessed, solution(end)):
                break
            if guess == _GUESSES_IN_A_TRIAL and not run.rounding.is_exact:
                break
            if guess == _MOST_GUESSES:
                raise Unsolved
        past = (*past, Stretch(begins, solution, solved.switches.tolist()))
        state = solution(end)
    return past
