"""One step of a run, by whichever dynamics its model has."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from sweep.kernels.draws import Rng
from sweep.kernels.model import Model, Params, State
from sweep.kernels.runtime.tracing.contract import counts_in, named_arrays, wrap_random_keys
from sweep.kernels.runtime.tracing.evaluating import Evaluation
from sweep.kernels.runtime.tracing.ties import find_ties, one_sided_only_at_zero
from sweep.kernels.runtime.trees import Tree, fill_nones, with_nones_of

from . import delays, noise, transitions
from .delays import Past
from .rates import Solution, Unsolved, solve
from .rounding import float_info
from .run import ReferenceRun
from .within_step import ContinuousPath, JumpPath

_SAMPLES = 32  # times in a dt at which an event is tested for
_FINE_SAMPLES = 4096  # the same, in the last trials before a mismatch is reported


class StepResult(NamedTuple):
    """The state after a step, and what happened within the step."""

    state: State
    path: JumpPath | ContinuousPath | None = None  # the path up to any stop, if events are located within steps
    has_stopped: bool = False  # whether the run stopped within the step
    past: Past = ()  # what a model with delays needs for its next step


def model_step(model: Model, p: Params, rng: Rng, state: State, t: int) -> State:
    """Apply the model's `step`, keeping the counts of transitions."""
    assert model.step
    return counts_in(model, state) | named_arrays(model.step(wrap_random_keys(state), p, t, rng), "step")


def model_rates(model: Model, p: Params, rng: Rng, state: State, time: jax.Array, *past: Tree) -> State:
    """Return the time derivative of each variable, or None if it does not flow. Transitions give their mean rates."""
    if model.rates is None:
        return transitions.mean_rates(model, p, rng, state, time)
    if model._has_noise:
        return dict.fromkeys(state) | noise.ito_drift(model, p, state, time)
    rates = model.rates(wrap_random_keys(state), p, time, *past)

    def variable_rate(name: str) -> Tree:
        if name not in rates:
            return None
        is_one_array = jax.tree_util.all_leaves([rates[name]])
        variable_rates = jax.tree.map(lambda _: rates[name], state[name]) if is_one_array else rates[name]
        return jax.tree.map(lambda rate, x: jnp.broadcast_to(rate, x.shape).astype(float), variable_rates, state[name])

    return {name: variable_rate(name) for name in state}


def compile_rates(run: ReferenceRun, role: str, rates: Callable[..., Tree], t: int) -> Callable[..., Tree]:
    """Compile `rates` as a function of the values, the time and any delayed states.

    The parameters are those that hold during step t, which are `run.values(t - 1)`.
    """
    return partial(run.compile(role, rates), run.values(t - 1), None, 0)


def solve_over_step(run: ReferenceRun, rates: Callable[..., Tree], start: Tree, t: int) -> Solution:
    """Integrate `rates` from `start` over step t, with the model's solver options."""
    dt = run.model.dt
    return solve(rates, start, ((t - 1) * dt, t * dt), run.model.solver, run.rounding)


def _flow_step(run: ReferenceRun, state: State, t: int, past: Past) -> StepResult:
    """Solve the differential equations over step t, or until the run stops if events are located within steps."""
    model = run.model
    start_time = (t - 1) * model.dt
    rates = compile_rates(run, "rates", partial(model_rates, model), t)
    solution: Solution
    if model.delays:
        past = delays.solve_step(run, rates, state, t, past)
        solution = partial(delays.state_at, run, past)
    else:
        solution = solve_over_step(run, rates, run.reset_counts(state), t)
    if not model.solver.get("locate"):
        return StepResult(solution(t * model.dt), past=past)

    samples = _FINE_SAMPLES if run.rounding.uses_fine_grids else _SAMPLES
    curve = ContinuousPath(lambda elapsed: solution(start_time + elapsed) | counts_in(model, state), model.dt, samples)
    if stop := model.stop and curve.first(partial(run.stops, t=t - 1)):
        # An event at the very moment of the stop counts.
        until_stop = ContinuousPath(curve.at, stop.elapsed, samples)
        return StepResult(solution(start_time + stop.elapsed), until_stop, True, past)
    return StepResult(solution(t * model.dt), curve, past=past)


def _continuous_step(run: ReferenceRun, state: State, t: int, past: Past) -> StepResult:
    """Take the continuous-time part of step t: exact transitions, leaps, noise or differential equations."""
    if run.key and run.model._has_noise:
        return StepResult(noise.stretches(run, state, t)[-1].end)  # as if it did not stop, which `crossings` judges
    method = run.model.solver.get("method") if run.key else None
    if method == "exact":
        state, visits = transitions.exact_step(run, state, t)
        return StepResult(state, JumpPath(visits), bool(visits) and run.stops(visits[-1].state, t - 1))
    if method == "leap":
        return StepResult(transitions.leap_step(run, state, t))
    return _flow_step(run, state, t, past)


def step(run: ReferenceRun, state: State, t: int, past: Past = ()) -> StepResult:
    """Take step t: first any continuous dynamics, and then the model's `step`.

    A model with delays needs the `past` that the previous step returned.
    """
    model = run.model
    result = _continuous_step(run, state, t, past) if model.rates or model.transitions else StepResult(state)
    if model.step is None or result.has_stopped:
        return result
    return result._replace(state=run.call("step", partial(model_step, model), t - 1, result.state, np.int32(t)))


def with_one_sided_derivatives(function: Callable[[], State], only_at_zero: bool = False) -> State:
    """Evaluate `function` so that its derivatives at ties are one-sided, as `tracing/ties.py` explains."""
    code, shapes = jax.make_jaxpr(function, return_shape=True)()
    with one_sided_only_at_zero() if only_at_zero else contextlib.nullcontext():
        results = Evaluation({}, (), None, ties=find_ties(code)).run(code, [], True)
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.asarray(value) for value, _ in results])


def _max_norm(tangent: State) -> float:
    """Return the largest absolute value in a tangent."""
    return max((float(abs(np.asarray(leaf)).max(initial=0)) for leaf in jax.tree.leaves(tangent)), default=0)


def _add_invader(state: State, tangent: State, density: float) -> State:
    """Return the state plus an invader of total `density`, distributed in proportion to the tangent's magnitudes."""
    sizes, unravel = ravel_pytree(tangent)
    added = unravel(density * (abs(sizes) / jnp.maximum(abs(sizes).sum(), float_info().tiny)))
    return fill_nones(jax.tree.map(lambda more, x: x + more, added, with_nones_of(tangent, state)), state)


def step_with_tangent(
    run: ReferenceRun,
    state: State,
    tangent: State,
    t: int,
    within: State | None = None,
    density: float = 0.0,
    is_linear: bool = False,
) -> tuple[State, State]:
    """Take step t, and propagate a tangent through it. Returns the next state and the next tangent.

    The tangent has None for each variable that is not perturbed. `within` holds masks of elements, to which a flow
    confines the tangent of the arrays named there. With a `density`, the tangent is an invader, and the model is
    differentiated where the invader has that total. If the result `is_linear` in the tangent, only ties at zero are
    one-sided.

    Raises `Unsolved` if a flow takes the tangent too near to overflow or underflow.
    """
    model = run.model
    role = f"with tangent at {density}, {'linear' if is_linear else 'one-sided'}"

    def with_derivative(function: Callable[..., State]) -> Callable[..., tuple[State, State]]:
        def value_and_tangent(p: Params, rng: Rng, pair: tuple[State, State], time: float) -> tuple[State, State]:
            point = _add_invader(pair[0], jax.lax.stop_gradient(pair[1]), density) if density else pair[0]

            def perturbed_result(perturbed: State) -> tuple[State, State]:
                result = with_one_sided_derivatives(
                    lambda: function(model, p, rng, fill_nones(perturbed, point), time), is_linear
                )
                differentiated = {
                    name: with_nones_of(perturbed[name], x) for name, x in result.items() if x is not None
                }
                return dict.fromkeys(result) | differentiated, result

            _, change, result = jax.jvp(perturbed_result, (with_nones_of(pair[1], point),), (pair[1],), True)
            return result, change

        return value_and_tangent

    pair = run.reset_counts(state), run.reset_counts(tangent)
    if model.rates or model.transitions:
        unconfined = compile_rates(run, f"rates {role}", with_derivative(model_rates), t)

        def rates(pair: tuple[State, State], time: float) -> tuple[State, State]:
            derivative, change = unconfined(pair, time)
            for name in derivative if density else ():  # the invader itself stays at zero
                if jax.tree.leaves(change[name]):
                    is_resident = ~np.asarray((within or {}).get(name, True))
                    derivative[name] = jax.tree.map(partial(jnp.multiply, is_resident), derivative[name])
            flowing = [name for name in within or {} if change[name] is not None]
            return derivative, change | {name: change[name] * (within or {})[name] for name in flowing}

        was_nonzero = _max_norm(pair[1]) > 0
        pair = solve_over_step(run, rates, pair, t)(t * model.dt)
        # Unlike the engine's, this tangent is not rescaled within the step, so its squared norm could leave the range.
        if was_nonzero and (
            _max_norm(pair[1]) < float_info().tiny ** 0.45 or _max_norm(pair[1]) > float_info().max ** 0.45
        ):
            raise Unsolved
    if model.step:
        pair = run.call(f"step {role}", with_derivative(model_step), t - 1, pair, np.int32(t))
    return pair
