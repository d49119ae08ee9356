"""Loops and branches whose bodies keep runs along the last axis."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jaxprs import Code, Equation

from .arrays import Lanes, Value, plain, spread, varies
from .collectives import share_of_runs, share_p

_LONG_BRANCH = 16  # operations, from which a CPU skips a branch that no run takes

# Carries out some code, on arguments that stay from pass to pass and arguments that change.
Run = Callable[[Code, list[Value], list[Value]], list[Value]]

# JAX's loops take only arrays. So values are unwrapped on the way in, and `varying` says which to wrap again.


def _wrap(arrays: Sequence[jax.Array], varying: Sequence[bool]) -> list[Value]:
    return [Lanes(array) if differs else array for array, differs in zip(arrays, varying, strict=True)]


def _unwrap(values: Sequence[Value], varying: Sequence[bool], runs: int) -> list[jax.Array]:
    return [spread(value, runs) if differs else plain(value) for value, differs in zip(values, varying, strict=True)]


def _reached(code: Code, varying: Sequence[bool]) -> list[bool]:
    """Which results differ between runs, if these arguments do."""
    positions = [position for position, differs in enumerate(varying) if differs]
    return jaxprs.depend_on(code, positions, except_through=share_p)


def _settled(body: Code, before: list[Value], carried: list[Value], after: Sequence[Value] = ()) -> list[bool]:
    """Which of a loop's carried values come to differ between runs. The body's arguments are in this order."""
    varying = list(map(varies, carried))
    while True:
        reached = _reached(body, [*map(varies, before), *varying, *map(varies, after)])
        grown = [was or becomes for was, becomes in zip(varying, reached, strict=False)]
        if grown == varying:
            return varying
        varying = grown


def _hold(going: jax.Array, is_uneven: bool, new: jax.Array, old: jax.Array) -> jax.Array:
    """Keep the old value wherever the loop has ended.

    `going` has the runs on its last axis if it `is_uneven`, and then so has each value. Under the author's own
    `jax.vmap`, `going` has further axes, which are the leading ones of each value.
    """
    axes = list(range(going.ndim))
    if is_uneven:
        axes[-1] = jnp.ndim(new) - 1
    return jnp.where(jax.lax.broadcast_in_dim(going, jnp.shape(new), axes), new, old)


def _while(equation: Equation, inputs: list[Value], run: Run, runs: int, cpu: bool) -> list[Value]:
    """If runs end it at different passes, it goes on to the last of them, and the others hold their values."""
    test, body = (equation.params[part] for part in jaxprs.WHILE_PARTS)
    test_constants, body_constants, carried = jaxprs.while_inputs(equation, inputs)
    varying = _settled(body, body_constants, carried)
    (is_uneven,) = _reached(test, [*map(varies, test_constants), *varying])
    varying = [differs or is_uneven for differs in varying]

    def goes_on(arrays: list[Any]) -> Any:
        (going,) = run(test, test_constants, _wrap(arrays, varying))
        return spread(going, runs) if is_uneven else jnp.asarray(plain(going))

    def one_pass(loop: tuple[Any, list[Any]]) -> tuple[Any, list[Any]]:
        going, before = loop
        after = _unwrap(run(body, body_constants, _wrap(before, varying)), varying, runs)
        if going.ndim:
            after = [_hold(going, is_uneven, new, old) for new, old in zip(after, before, strict=True)]
        return goes_on(after), after

    start = _unwrap(carried, varying, runs)
    _, last = jax.lax.while_loop(lambda loop: jnp.any(loop[0]), one_pass, (goes_on(start), start))
    return _wrap(last, varying)


def _scan(equation: Equation, inputs: list[Value], run: Run, runs: int, cpu: bool) -> list[Value]:
    body = equation.params["jaxpr"]
    fixed, carried, rows = jaxprs.scan_inputs(equation, inputs)
    varying = _settled(body, fixed, carried, rows)
    stacked = _reached(body, [*map(varies, fixed), *varying, *map(varies, rows)])[len(carried) :]

    def one_pass(arrays: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        after = run(body, fixed, [*_wrap(arrays, varying), *_wrap(row, list(map(varies, rows)))])
        return _unwrap(after[: len(carried)], varying, runs), _unwrap(after[len(carried) :], stacked, runs)

    start = _unwrap(carried, varying, runs)
    last, outputs = jax.lax.scan(one_pass, start, list(map(plain, rows)), **jaxprs.scan_options(equation))
    return [*_wrap(last, varying), *_wrap(outputs, stacked)]


def _branch(equation: Equation, inputs: list[Value], run: Run, runs: int, cpu: bool) -> list[Value]:
    """If runs take different branches, all of those are computed, and each run picks its own results."""
    which, *operands = inputs
    branches = equation.params["branches"]
    reached = [_reached(branch, list(map(varies, operands))) for branch in branches]
    varying = [varies(which) or any(by_branch) for by_branch in zip(*reached, strict=True)]

    def take(branch: Code) -> list[jax.Array]:
        return _unwrap(run(branch, operands, []), varying, runs)

    if not varies(which):
        return _wrap(jax.lax.switch(plain(which), [partial(take, branch) for branch in branches]), varying)

    def take_if_needed(number: int, branch: Code) -> list[jax.Array]:
        if not cpu or len(branch.jaxpr.eqns) < _LONG_BRANCH:
            return take(branch)
        blanks = [jnp.zeros((*result.aval.shape, runs), result.aval.dtype) for result in equation.outvars]
        return jax.lax.cond(jnp.any(which.array == number), partial(take, branch), lambda: blanks)

    def pick(options: Sequence[jax.Array]) -> Lanes:
        return Lanes(jax.lax.select_n(jnp.broadcast_to(which.array, options[0].shape), *options))

    by_branch = [take_if_needed(number, branch) for number, branch in enumerate(branches)]
    return [pick(options) for options in zip(*by_branch, strict=True)]


def branch_under_vmap(equation: Equation, inputs: list[Value], run: Run) -> list[Value]:
    """For one run's code that `jax.vmap` will map. That would compute every branch, even one that no run takes."""
    which, *operands = inputs
    which = plain(which)
    blanks = [jnp.zeros(result.aval.shape, result.aval.dtype) for result in equation.outvars]

    def take_if_needed(number: int, branch: Code) -> list[jax.Array]:
        def take() -> list[jax.Array]:
            return list(map(plain, run(branch, operands, [])))

        return jax.lax.cond(share_of_runs(which == number) > 0, take, lambda: blanks)

    by_branch = [take_if_needed(number, branch) for number, branch in enumerate(equation.params["branches"])]
    return [jax.lax.select_n(which, *options) for options in zip(*by_branch, strict=True)]


CONTROL = {"while": _while, "scan": _scan, "cond": _branch}
