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
from sweep.kernels.runtime.tracing.contract import counts_in, for_the_model, named_arrays
from sweep.kernels.runtime.tracing.evaluating import Evaluation
from sweep.kernels.runtime.tracing.ties import find_ties, one_sided_only_at_zero
from sweep.kernels.runtime.trees import Tree, fill_holes, with_holes_of

from . import delays, transitions
from .delays import Past
from .rates import Solution, Unsolved, solve
from .rounding import limits
from .run import PlainRun
from .within_step import Curve, Visits

_LOOKS = 32  # for an event in a dt
_CLOSE_LOOKS = 4096


class Stepped(NamedTuple):
    state: State
    between: Visits | Curve | None = None  # if events are found there; up to any stop
    has_stopped: bool = False  # on the way
    past: Past = ()


def _step(model: Model, p: Params, rng: Rng, state: State, t: int) -> State:
    assert model.step
    return counts_in(model, state) | named_arrays(model.step(for_the_model(state), p, t, rng), "step")


def _rates(model: Model, p: Params, rng: Rng, state: State, time: jax.Array, *past: Tree) -> State:
    """With None for each variable that does not flow."""
    if model.rates is None:
        return transitions.mean_rates(model, p, rng, state, time)
    rates = model.rates(for_the_model(state), p, time, *past)

    def of_variable(name: str) -> Tree:
        if name not in rates:
            return None
        is_one_number = jax.tree_util.all_leaves([rates[name]])
        own = jax.tree.map(lambda _: rates[name], state[name]) if is_one_number else rates[name]
        return jax.tree.map(lambda rate, x: jnp.broadcast_to(rate, x.shape).astype(float), own, state[name])

    return {name: of_variable(name) for name in state}


def _bound(run: PlainRun, role: str, rates: Callable[..., Tree], t: int) -> Callable[..., Tree]:
    """As a function of the values, the time and any past."""
    return partial(run.compile(role, rates), run.values(t - 1), None, 0)


def _solve(run: PlainRun, rates: Callable[..., Tree], start: Tree, t: int) -> Solution:
    dt = run.model.dt
    return solve(rates, start, ((t - 1) * dt, t * dt), run.model.solver, run.rounding)


def _flow(run: PlainRun, state: State, t: int, past: Past) -> Stepped:
    model = run.model
    began = (t - 1) * model.dt
    rates = _bound(run, "rates", partial(_rates, model), t)
    solution: Solution
    if model.delays:
        past = delays.flow(run, rates, state, t, past)
        solution = partial(delays.look_up, run, past)
    else:
        solution = _solve(run, rates, run.at_rest(state), t)
    if not model.solver.get("locate"):
        return Stepped(solution(t * model.dt), past=past)

    looks = _CLOSE_LOOKS if run.rounding.is_last_resort else _LOOKS
    curve = Curve(lambda elapsed: solution(began + elapsed) | counts_in(model, state), model.dt, looks)
    if stop := model.stop and curve.first(partial(run.stops, t=t - 1)):
        # An event at the very moment of the stop counts.
        until_then = Curve(curve.at, stop.elapsed, looks)
        return Stepped(solution(began + stop.elapsed), until_then, True, past)
    return Stepped(solution(t * model.dt), curve, past=past)


def _in_continuous_time(run: PlainRun, state: State, t: int, past: Past) -> Stepped:
    method = run.model.solver.get("method") if run.key else None
    if method == "exact":
        state, visits = transitions.exact(run, state, t)
        return Stepped(state, Visits(visits), bool(visits) and run.stops(visits[-1].state, t - 1))
    if method == "leap":
        return Stepped(transitions.leap(run, state, t))
    return _flow(run, state, t, past)


def step(run: PlainRun, state: State, t: int, past: Past = ()) -> Stepped:
    """Step t. A model with delays needs the `past` that the step before gave."""
    model = run.model
    stepped = _in_continuous_time(run, state, t, past) if model.rates or model.transitions else Stepped(state)
    if model.step is None or stepped.has_stopped:
        return stepped
    return stepped._replace(state=run.call("step", partial(_step, model), t - 1, stepped.state, np.int32(t)))


def _one_sided(function: Callable[[], State], only_at_zero: bool = False) -> State:
    """Its result, with the derivative that `tracing/ties.py` explains."""
    code, shapes = jax.make_jaxpr(function, return_shape=True)()
    with one_sided_only_at_zero() if only_at_zero else contextlib.nullcontext():
        results = Evaluation({}, (), None, ties=find_ties(code)).run(code, [], True)
    return jax.tree.unflatten(jax.tree.structure(shapes), [jnp.asarray(value) for value, _ in results])


def _size(tangent: State) -> float:
    return max((float(abs(np.asarray(leaf)).max(initial=0)) for leaf in jax.tree.leaves(tangent)), default=0)


def _with_an_invader(state: State, tangent: State, density: float) -> State:
    """The state, with a population of some total density added in the shape of the tangent."""
    sizes, unravel = ravel_pytree(tangent)
    added = unravel(density * (abs(sizes) / jnp.maximum(abs(sizes).sum(), limits().tiny)))
    return fill_holes(jax.tree.map(lambda more, x: x + more, added, with_holes_of(tangent, state)), state)


def step_with_tangent(
    run: PlainRun,
    state: State,
    tangent: State,
    t: int,
    within: State | None = None,
    density: float = 0.0,
    is_linear: bool = False,
) -> tuple[State, State]:
    """And what becomes of a small change to the state, which has None for what it leaves as it is.

    A flow keeps the change `within` the given elements of any array named there. With a `density`, the change
    is an invader, and the model is differentiated where it has that total. If the result `is_linear` in the change,
    only ties at zero are one-sided.
    """
    model = run.model
    role = f"with tangent at {density}, {'linear' if is_linear else 'one-sided'}"

    def with_derivative(function: Callable[..., State]) -> Callable[..., tuple[State, State]]:
        def of_the_pair(p: Params, rng: Rng, pair: tuple[State, State], time: float) -> tuple[State, State]:
            point = _with_an_invader(pair[0], jax.lax.stop_gradient(pair[1]), density) if density else pair[0]

            def of_the_disturbed(disturbed: State) -> tuple[State, State]:
                result = _one_sided(lambda: function(model, p, rng, fill_holes(disturbed, point), time), is_linear)
                own = {name: with_holes_of(disturbed[name], x) for name, x in result.items() if x is not None}
                return dict.fromkeys(result) | own, result

            _, change, result = jax.jvp(of_the_disturbed, (with_holes_of(pair[1], point),), (pair[1],), True)
            return result, change

        return of_the_pair

    pair = run.at_rest(state), run.at_rest(tangent)
    if model.rates or model.transitions:
        unconfined = _bound(run, f"rates {role}", with_derivative(_rates), t)

        def rates(pair: tuple[State, State], time: float) -> tuple[State, State]:
            slope, change = unconfined(pair, time)
            for name in slope if density else ():  # the invader itself stays at zero
                if jax.tree.leaves(change[name]):
                    is_resident = ~np.asarray((within or {}).get(name, True))
                    slope[name] = jax.tree.map(partial(jnp.multiply, is_resident), slope[name])
            flowing = [name for name in within or {} if change[name] is not None]
            return slope, change | {name: change[name] * (within or {})[name] for name in flowing}

        had_a_size = _size(pair[1]) > 0
        pair = _solve(run, rates, pair, t)(t * model.dt)
        # It is not rescaled on the way, as the engine's is, and its length must have a square.
        if had_a_size and (_size(pair[1]) < limits().tiny ** 0.45 or _size(pair[1]) > limits().max ** 0.45):
            raise Unsolved
    if model.step:
        pair = run.call(f"step {role}", with_derivative(_step), t - 1, pair, np.int32(t))
    return pair
