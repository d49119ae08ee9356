"""Faults to plant in the engine. Each is a function that gives a context in which the fault holds."""

from unittest import mock

import jax
import jax.numpy as jnp

from sweep.kernels.runtime import compiler
from sweep.kernels.runtime.dynamics.ode.interpolants import Interpolant
from sweep.kernels.runtime.dynamics.transitions import selection, waiting_times
from sweep.kernels.runtime.lanes import control, interpreter, rewrites


def _spoiling(name, spoil, table=rewrites.REWRITES):
    """`spoil(rewritten, *inputs)` stands in for one operation's rewrite."""
    rewrite = table[name]

    def spoilt(equation, inputs):
        rewritten = rewrite(equation, inputs)
        return rewritten and (lambda *arrays: spoil(rewritten, *arrays))

    return lambda: mock.patch.dict(table, {name: spoilt})


def _without_the_first_term(add_up, array):
    return add_up(array.ravel().at[0].set(0, mode="clip").reshape(array.shape) if array.size > 8 else array)


def _straight(piece, share):
    return jax.tree.map(lambda start, rise: start + share * rise, piece.start, piece.increment)


SLIPS = {
    "region analysis": lambda: mock.patch.dict(compiler.CPU_OPTIONS, xla_cpu_copy_insertion_use_region_analysis=True),
    "roll twice": _spoiling("roll", lambda roll, array: roll(roll(array))),
    "long sum drops a term": _spoiling("reduce_sum", _without_the_first_term),
    "pick the element before": _spoiling("dynamic_slice", lambda pick, x, i, *rest: pick(x, i - (i > 1), *rest)),
    "pad with ones": _spoiling("pad", lambda pad, array, fill: pad(array, jnp.ones_like(fill))),
    "sort by size": _spoiling("sort", lambda sort, key, *rest: sort(abs(key), *rest), interpreter._ALGORITHMS),
    "factorise the transpose": _spoiling("lu", lambda lu, matrix: lu(matrix.mT), interpreter._ALGORITHMS),
    "flip the kernel": _spoiling(
        "conv_general_dilated", lambda convolve, x, kernel: convolve(x, jnp.flip(kernel)), interpreter._ALGORITHMS
    ),
    "add sets": lambda: mock.patch.dict(rewrites._UPDATES, {"scatter-add": lambda old, new: new + 0 * old}),
    "max is min": lambda: mock.patch.dict(rewrites.REDUCERS, reduce_max=jax.lax.min),
    "ended loops go on": lambda: mock.patch.object(
        control, "_hold_finished", lambda is_active, condition_varies, new, old: new
    ),
    "exp is off by 1e-4": lambda: mock.patch.dict(
        "sweep.kernels.runtime.lanes.interpreter._ELEMENTARY_FUNCTIONS",
        exp={"float32": lambda x: jnp.expm1(x) + 1.0001},
    ),
    "waits are 0.02% long": lambda: mock.patch.object(waiting_times, "PADDING", 1.0),
    "the choice is skewed": lambda: mock.patch.object(selection, "TOTAL_WEIGHT", 0.97 * 2**31),
    "pieces are straight": lambda: mock.patch.object(Interpolant, "at", _straight),
}
