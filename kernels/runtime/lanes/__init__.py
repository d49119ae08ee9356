"""Running code that is written for one run over many, with the runs along the last axis of every array.

A processor's vector instructions work on several neighbouring numbers at once, each in a *lane*.
`jax.vmap` puts runs first, which gives the lanes to a short array's own axis and leaves most of them idle.
Here the code is traced for one run and replayed, and each operation gets the runs as one more, last, axis.
"""

from collections.abc import Callable

import jax

from sweep.kernels.runtime.trees import Tree

from .arrays import Lanes, array_of, with_run_axis
from .collectives import fraction_of_runs, while_any
from .interpreter import Interpreter, is_supported

__all__ = ["fraction_of_runs", "is_supported", "map_runs", "while_any"]


def map_runs(
    function: Callable[..., Tree], runs: int | None, steady: Tree, changing: Tree, shared: Tree, *, cpu: bool
) -> Tree:
    """Evaluate `function(steady, changing, shared)`, which is written for one run, for all the runs of a tile.

    `steady`, `changing` and the results have the runs on their last axis, and `shared` has no such axis. `changing` and
    `shared` differ from step to step of a loop around this call, and `steady` does not. With `runs=None` there is one
    run and no such axis.
    """
    if runs is None:
        return _for_one_run(function, steady, changing, shared, cpu)
    one_run = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape[:-1], array.dtype), (steady, changing))
    code, results = jax.make_jaxpr(function, return_shape=True)(*one_run, shared)
    steady_leaves = [Lanes(array) for array in jax.tree.leaves(steady)]
    changing_leaves = [Lanes(array) for array in jax.tree.leaves(changing)] + jax.tree.leaves(shared)
    values = Interpreter(runs, cpu, changing_leaves).run(code, [*steady_leaves, *changing_leaves])
    return jax.tree.unflatten(jax.tree.structure(results), [with_run_axis(value, runs) for value in values])


def _for_one_run(function: Callable[..., Tree], steady: Tree, changing: Tree, shared: Tree, cpu: bool) -> Tree:
    """Evaluate the function for a single run, which still gains by the barriers and by merging equal operations."""
    code, results = jax.make_jaxpr(function, return_shape=True)(steady, changing, shared)
    changing_leaves = jax.tree.leaves((changing, shared))
    values = Interpreter(1, cpu, changing_leaves).run(code, [*jax.tree.leaves(steady), *changing_leaves])
    return jax.tree.unflatten(jax.tree.structure(results), map(array_of, values))
