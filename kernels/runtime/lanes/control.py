"""Loops and branches whose bodies keep runs along the last axis."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation

from .arrays import Lanes, Value, array_of, varies, with_run_axis
from .collectives import fraction_of_runs, fraction_p

_MIN_SKIPPED_BRANCH = 16  # operations, from which a CPU skips a branch that no run takes

# Interprets a sub-jaxpr, given the arguments that are the same at every iteration and then those that change.
Interpret = Callable[[Code, list[Value], list[Value]], list[Value]]

# JAX's loops take only arrays. So values are unwrapped on the way in, and `varying` says which to wrap again.


def _wrap(arrays: Sequence[jax.Array], varying: Sequence[bool]) -> list[Value]:
    """Wrap as `Lanes` the arrays that `varying` flags."""
    return [Lanes(array) if differs else array for array, differs in zip(arrays, varying, strict=True)]


def _unwrap(values: Sequence[Value], varying: Sequence[bool], runs: int) -> list[jax.Array]:
    """Return the arrays of some values, with a run axis on those that `varying` flags."""
    return [
        with_run_axis(value, runs) if differs else array_of(value)
        for value, differs in zip(values, varying, strict=True)
    ]


def _varying_results(code: Code, varying: Sequence[bool]) -> list[bool]:
    """Return which results of a jaxpr differ between runs, given which of its arguments do."""
    positions = [position for position, differs in enumerate(varying) if differs]
    return jaxprs.results_depend_on(code, positions, except_through=fraction_p)


def _varying_carry(
    body: Code, constants: list[Value], carried: list[Value], scanned: Sequence[Value] = ()
) -> list[bool]:
    """Return which of a loop's carried values come to differ between runs, by iterating to a fixed point.

    The body's arguments are `constants`, `carried` and `scanned`, in that order.
    """
    varying = list(map(varies, carried))
    while True:
        reached = _varying_results(body, [*map(varies, constants), *varying, *map(varies, scanned)])
        grown = [was or becomes for was, becomes in zip(varying, reached, strict=False)]
        if grown == varying:
            return varying
        varying = grown


def _hold_finished(is_active: jax.Array, condition_varies: bool, new: jax.Array, old: jax.Array) -> jax.Array:
    """Select the new value where a loop is still active, and the old value where it has ended.

    `is_active` has the runs on its last axis if `condition_varies`, and then so has each value. Under the author's own
    `jax.vmap`, `is_active` has further axes, which are the leading ones of each value.
    """
    axes = list(range(is_active.ndim))
    if condition_varies:
        axes[-1] = jnp.ndim(new) - 1
    return jnp.where(jax.lax.broadcast_in_dim(is_active, jnp.shape(new), axes), new, old)


def _while(equation: Equation, inputs: list[Value], interpret: Interpret, runs: int, cpu: bool) -> list[Value]:
    """Interpret a while loop. It goes on until the last run has finished, and the others hold their values."""
    condition, body = (equation.params[part] for part in jaxprs.WHILE_PARTS)
    condition_constants, body_constants, carried = jaxprs.while_inputs(equation, inputs)
    varying = _varying_carry(body, body_constants, carried)
    (condition_varies,) = _varying_results(condition, [*map(varies, condition_constants), *varying])
    varying = [differs or condition_varies for differs in varying]

    def evaluate_condition(arrays: list[jax.Array]) -> jax.Array:
        (is_active,) = interpret(condition, condition_constants, _wrap(arrays, varying))
        return with_run_axis(is_active, runs) if condition_varies else jnp.asarray(array_of(is_active))

    def iteration(carry: tuple[jax.Array, list[jax.Array]]) -> tuple[jax.Array, list[jax.Array]]:
        is_active, before = carry
        after = _unwrap(interpret(body, body_constants, _wrap(before, varying)), varying, runs)
        if is_active.ndim:
            after = [
                _hold_finished(is_active, condition_varies, new, old) for new, old in zip(after, before, strict=True)
            ]
        return evaluate_condition(after), after

    start = _unwrap(carried, varying, runs)
    _, last = jax.lax.while_loop(lambda carry: jnp.any(carry[0]), iteration, (evaluate_condition(start), start))
    return _wrap(last, varying)


def _scan(equation: Equation, inputs: list[Value], interpret: Interpret, runs: int, cpu: bool) -> list[Value]:
    """Interpret a scan, with a run axis on each carried value and output that differs between runs."""
    body = equation.params["jaxpr"]
    constants, carried, rows = jaxprs.scan_inputs(equation, inputs)
    varying = _varying_carry(body, constants, carried, rows)
    stacked = _varying_results(body, [*map(varies, constants), *varying, *map(varies, rows)])[len(carried) :]

    def iteration(arrays: list[jax.Array], row: list[jax.Array]) -> tuple[list[jax.Array], list[jax.Array]]:
        after = interpret(body, constants, [*_wrap(arrays, varying), *_wrap(row, list(map(varies, rows)))])
        return _unwrap(after[: len(carried)], varying, runs), _unwrap(after[len(carried) :], stacked, runs)

    start = _unwrap(carried, varying, runs)
    last, outputs = jax.lax.scan(iteration, start, list(map(array_of, rows)), **jaxprs.scan_options(equation))
    return [*_wrap(last, varying), *_wrap(outputs, stacked)]


def _cond(equation: Equation, inputs: list[Value], interpret: Interpret, runs: int, cpu: bool) -> list[Value]:
    """Interpret a `cond`. If runs take different branches, all those are computed and each run selects its results."""
    index, *operands = inputs
    branches = equation.params["branches"]
    reached = [_varying_results(branch, list(map(varies, operands))) for branch in branches]
    varying = [varies(index) or any(by_branch) for by_branch in zip(*reached, strict=True)]

    def take(branch: Code) -> list[jax.Array]:
        return _unwrap(interpret(branch, operands, []), varying, runs)

    if not varies(index):
        return _wrap(jax.lax.switch(array_of(index), [partial(take, branch) for branch in branches]), varying)

    def take_if_needed(number: int, branch: Code) -> list[jax.Array]:
        if not cpu or len(branch.jaxpr.eqns) < _MIN_SKIPPED_BRANCH:
            return take(branch)
        zeros = [jnp.zeros((*result.aval.shape, runs), result.aval.dtype) for result in equation.outvars]
        return jax.lax.cond(jnp.any(index.array == number), partial(take, branch), lambda: zeros)

    def select(candidates: Sequence[jax.Array]) -> Lanes:
        return Lanes(jax.lax.select_n(jnp.broadcast_to(index.array, candidates[0].shape), *candidates))

    by_branch = [take_if_needed(number, branch) for number, branch in enumerate(branches)]
    return [select(candidates) for candidates in zip(*by_branch, strict=True)]


def cond_under_vmap(equation: Equation, inputs: list[Value], interpret: Interpret) -> list[Value]:
    """Interpret a `cond` in one run's code that `jax.vmap` will map, skipping any branch that no run takes.

    Left to itself, `jax.vmap` would compute every branch.
    """
    index, *operands = inputs
    index = array_of(index)
    zeros = [jnp.zeros(result.aval.shape, result.aval.dtype) for result in equation.outvars]

    def take_if_needed(number: int, branch: Code) -> list[jax.Array]:
        def take() -> list[jax.Array]:
            return list(map(array_of, interpret(branch, operands, [])))

        return jax.lax.cond(fraction_of_runs(index == number) > 0, take, lambda: zeros)

    by_branch = [take_if_needed(number, branch) for number, branch in enumerate(equation.params["branches"])]
    return [jax.lax.select_n(index, *candidates) for candidates in zip(*by_branch, strict=True)]


CONTROL = {"while": _while, "scan": _scan, "cond": _cond}
