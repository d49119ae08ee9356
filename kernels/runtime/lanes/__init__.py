"""Running code that is written for one run over many, with the runs along the last axis of every array.

`jax.vmap` puts runs first, which gives the vector lanes to a short array's own axis and leaves most of them idle.
Here the code is traced for one run and replayed, and each operation gets the runs as one more, last, axis.
"""

from collections.abc import Callable

import jax

from sweep.kernels.runtime.trees import Tree

from .arrays import Lanes, plain, spread
from .collectives import share_of_runs, while_any
from .interpreter import Interpreter, is_known

__all__ = ["across", "is_known", "share_of_runs", "while_any"]


def across(
    function: Callable[..., Tree], runs: int | None, steady: Tree, changing: Tree, shared: Tree, *, cpu: bool
) -> Tree:
    """`function(steady, changing, shared)` for each run. The first two, and the results, have runs on their last axis.

    `changing` and `shared` differ from step to step of a loop around this call. With `runs=None` there is one run and
    no such axis.
    """
    if runs is None:
        return _for_one_run(function, steady, changing, shared, cpu)
    one_run = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[:-1], array.dtype), (steady, changing))
    code, results = jax.make_jaxpr(function, return_shape=True)(*one_run, shared)
    staying = [Lanes(array) for array in jax.tree.leaves(steady)]
    moving = [Lanes(array) for array in jax.tree.leaves(changing)] + jax.tree.leaves(shared)
    values = Interpreter(runs, cpu, moving).run(code, [*staying, *moving])
    return jax.tree.unflatten(jax.tree.structure(results), [spread(value, runs) for value in values])


def _for_one_run(function: Callable[..., Tree], steady: Tree, changing: Tree, shared: Tree, cpu: bool) -> Tree:
    """One run still gains by the interpreter's fences, and by its merging of equal operations."""
    code, results = jax.make_jaxpr(function, return_shape=True)(steady, changing, shared)
    moving = jax.tree.leaves((changing, shared))
    values = Interpreter(1, cpu, moving).run(code, [*jax.tree.leaves(steady), *moving])
    return jax.tree.unflatten(jax.tree.structure(results), map(plain, values))
