"""Loops and branches whose bodies keep runs along the last axis."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from sweep.kernels.runtime import jaxprs

from .values import Lanes, plain, spread, varies

_LONG_BRANCH = 16  # operations, from which a CPU skips a branch that no run takes

Run = Callable[[Any, list[Any], list[Any]], list[Any]]  # some code, on arguments that stay and arguments that change


def _wrap(arrays: Sequence[Any], varying: Sequence[bool]) -> list[Any]:
    return [Lanes(array) if own else array for array, own in zip(arrays, varying, strict=True)]


def _unwrap(values: Sequence[Any], varying: Sequence[bool], runs: int) -> list[Any]:
    return [spread(value, runs) if own else plain(value) for value, own in zip(values, varying, strict=True)]


def _reached(code: Any, varying: Sequence[bool]) -> list[bool]:
    return jaxprs.depend_on(code, [i for i, own in enumerate(varying) if own])


def _settled(body: Any, before: list[Any], carried: list[Any], after: Sequence[Any] = ()) -> list[bool]:
    """Which of a loop's carried values come to differ between runs."""
    varying = list(map(varies, carried))
    while True:
        reached = _reached(body, [*map(varies, before), *varying, *map(varies, after)])
        if (grown := [a or b for a, b in zip(varying, reached, strict=False)]) == varying:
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


def _while(equation: Any, inputs: list[Any], run: Run, runs: int, cpu: bool) -> list[Any]:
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


def _scan(equation: Any, inputs: list[Any], run: Run, runs: int, cpu: bool) -> list[Any]:
    body = equation.params["jaxpr"]
    fixed, carried, rows = jaxprs.scan_inputs(equation, inputs)
    varying = _settled(body, fixed, carried, rows)
    stacked = _reached(body, [*map(varies, fixed), *varying, *map(varies, rows)])[len(carried) :]

    def one_pass(arrays: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        after = run(body, fixed, [*_wrap(arrays, varying), *_wrap(row, list(map(varies, rows)))])
        return _unwrap(after[: len(carried)], varying, runs), _unwrap(after[len(carried) :], stacked, runs)

    start = _unwrap(carried, varying, runs)
    last, each = jax.lax.scan(one_pass, start, list(map(plain, rows)), **jaxprs.scan_options(equation))
    return [*_wrap(last, varying), *_wrap(each, stacked)]


def _branch(equation: Any, inputs: list[Any], run: Run, runs: int, cpu: bool) -> list[Any]:
    (which, *operands), branches = inputs, equation.params["branches"]
    reached = [_reached(branch, list(map(varies, operands))) for branch in branches]
    varying = [varies(which) or any(each) for each in zip(*reached, strict=True)]
    takes = [lambda branch=branch: _unwrap(run(branch, operands, []), varying, runs) for branch in branches]
    if not varies(which):
        return _wrap(jax.lax.switch(plain(which), takes), varying)

    def if_taken(number: int) -> list[Any]:
        if not cpu or len(branches[number].jaxpr.eqns) < _LONG_BRANCH:
            return takes[number]()
        blanks = [jnp.zeros((*each.aval.shape, runs), each.aval.dtype) for each in equation.outvars]
        return jax.lax.cond(jnp.any(which.array == number), takes[number], lambda: blanks)

    results = zip(*map(if_taken, range(len(branches))), strict=True)
    return [Lanes(jax.lax.select_n(jnp.broadcast_to(which.array, each[0].shape), *each)) for each in results]


CONTROL = {"while": _while, "scan": _scan, "cond": _branch}
