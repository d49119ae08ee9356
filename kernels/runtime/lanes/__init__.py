"""Running code that is written for one run over many, with the runs along the last axis of every array.

`jax.vmap` puts runs first, which gives the vector lanes to a short array's own axis and leaves most of them idle.
Here the code is traced for one run and replayed, and each operation gets the runs as one more, last, axis.
"""

from collections.abc import Callable
from typing import Any

import jax

from .interpreter import Interpreter, is_known
from .values import Lanes, plain, spread

__all__ = ["across", "is_known"]


def across(
    function: Callable[..., Any], runs: int | None, steady: Any, changing: Any, shared: Any, *, cpu: bool
) -> Any:
    """`function(steady, changing, shared)` for each run. The first two, and the results, have runs on their last axis.

    `changing` and `shared` differ from step to step of a loop around this call. With `runs=None` there is one run and
    no such axis.
    """
    if runs is None:
        code, results = jax.make_jaxpr(function, return_shape=True)(steady, changing, shared)
        values = Interpreter(1, cpu, jax.tree.leaves((changing, shared))).run(
            code, jax.tree.leaves((steady, changing, shared))
        )
        return jax.tree.unflatten(jax.tree.structure(results), map(plain, values))
    one_run = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[:-1], array.dtype), (steady, changing))
    code, results = jax.make_jaxpr(function, return_shape=True)(*one_run, shared)
    fixed, moving = ([Lanes(array) for array in jax.tree.leaves(tree)] for tree in (steady, changing))
    moving += jax.tree.leaves(shared)
    values = Interpreter(runs, cpu, moving).run(code, [*fixed, *moving])
    return jax.tree.unflatten(jax.tree.structure(results), [spread(value, runs) for value in values])
