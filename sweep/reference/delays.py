"""Delay differential equations by the method of steps, in which the past is SciPy's solution of earlier steps."""

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from sweep.kernels.model import State
from sweep.kernels.runtime.tracing.contract import named_arrays
from sweep.kernels.runtime.trees import Tree

from .rates import Solution, Unsolved, jump_times, solve
from .run import ReferenceRun

_MAX_SEGMENTS = 8  # segments into which one dt may be cut
_SAMPLES = 2**11  # times at which `history` is sampled to find its jumps
_FINE_SAMPLES = 2**17  # the same, in the last trials before a mismatch is reported
_MAX_ITERATIONS = 30
_ITERATIONS_IN_A_TRIAL = 8  # a trial's random errors would keep the iteration from converging


class Segment(NamedTuple):
    """The solution over one interval, which lasts from `start_time` until the next segment starts."""

    start_time: float
    solution: Solution
    switches: Sequence[float] = ()  # times near which the solution may not be smooth


Past = tuple[Segment, ...]  # the solution from time 0 on, in order of time


def _compile_history(run: ReferenceRun) -> Callable[[ArrayLike], State]:
    """Compile the model's `history` as a function of the time alone."""
    history = run.model.history
    assert history
    compiled = run.compile("history", lambda p, rng, time: named_arrays(history(p, time), "history"))
    return partial(compiled, run.values(0), run.key, 1)


def _state_before_time_0(run: ReferenceRun, start: State, time: float) -> State:
    """Return the state at a negative time: the model's `history` where it gives a value, and otherwise `start`."""
    if run.model.history is None:
        return start
    history = jax.device_get(_compile_history(run)(np.float64(time)))
    return start | {
        name: np.broadcast_to(x, start[name].shape).astype(start[name].dtype) for name, x in history.items()
    }


def state_at(run: ReferenceRun, past: Past, time: float) -> State:
    """Return the state at any time up to the end of `past`, including times before 0."""
    if time < 0:
        return _state_before_time_0(run, past[0].solution(0.0), time)
    return next(segment for segment in reversed(past) if segment.start_time <= time).solution(time)


def _jumps_in_history(run: ReferenceRun, first: float, last: float) -> np.ndarray:
    """Find the times between `first` and `last` at which the model's `history` jumps or has a corner."""
    if run.model.history is None or first >= 0:
        return np.array([])
    samples = _FINE_SAMPLES if run.rounding.uses_fine_grids else _SAMPLES
    times = np.linspace(first, min(last, 0), samples, endpoint=False)
    arrays = [np.reshape(values, (samples, -1)) for values in jax.tree.leaves(jax.vmap(_compile_history(run))(times))]
    return jump_times(times, np.concatenate(arrays, -1, dtype=float)) if arrays else np.array([])


def _propagated_discontinuities(
    run: ReferenceRun, past: Past, delays: Collection[float], start_time: float, end: float
) -> np.ndarray:
    """Find the times in (start_time, end) at which an earlier discontinuity recurs, after one delay or two.

    The solver must stop at these times, since SciPy would step over a short pulse.
    """
    lags = {first + second for first in delays for second in (0, *delays)}
    switches = [time for segment in past for time in segment.switches]
    times = np.concatenate(
        [np.append(switches, _jumps_in_history(run, start_time - lag, end - lag)) + lag for lag in lags]
    )
    return times[(start_time < times) & (times < end)]


def _constant_solution(state: State) -> Solution:
    return lambda time: state


def _are_close(run: ReferenceRun, old: Tree, new: Tree) -> bool:
    """Whether two states agree within the solver's tolerances."""
    rtol, atol = run.model.solver["rtol"], run.model.solver["atol"]
    return all(np.allclose(a, b, rtol, atol) for a, b in zip(*map(jax.tree.leaves, (old, new)), strict=True))


def solve_step(run: ReferenceRun, rates: Callable[..., Tree], state: State, t: int, past: Past) -> Past:
    """Solve the delay equations over step t, and return `past` extended to the end of that step.

    A segment that is longer than a delay depends on its own solution, so it is found by fixed-point iteration. Raises
    `Unsolved` if that does not converge.
    """
    model = run.model
    delays = {
        name: float(run.call(f"delay {name}", lambda p, rng, delay=delay: delay(p), 0))
        for name, delay in model.delays.items()
    }
    shortest = min(delays.values())
    segments = math.ceil(model.dt / shortest) if shortest * _MAX_SEGMENTS >= model.dt else 2
    ends = np.linspace((t - 1) * model.dt, t * model.dt, segments + 1)
    for start_time, end in itertools.pairwise(ends):
        solution = _constant_solution(state)
        breaks = _propagated_discontinuities(run, past, delays.values(), start_time, end)
        for iteration in itertools.count():
            known = (*past, Segment(start_time, solution))

            def delayed_states(time: float, known: Past = known) -> tuple[Tree]:
                return ({name: state_at(run, known, time - lag) for name, lag in delays.items()},)

            previous_end = solution(end)
            solution = solved = solve(
                rates, state, (start_time, end), model.solver, run.rounding, delayed_states, breaks
            )
            if shortest >= end - start_time or _are_close(run, previous_end, solution(end)):
                break
            if iteration == _ITERATIONS_IN_A_TRIAL and not run.rounding.is_exact:
                break
            if iteration == _MAX_ITERATIONS:
                raise Unsolved
        past = (*past, Segment(start_time, solution, solved.switches.tolist()))
        state = solution(end)
    return past
