"""Poisson draws in a model of individuals, whose numbers of offspring are nearly all small.

The sampler takes the same steps for every rate, and most of them serve only large counts. Here they are skipped unless
some slot of some run needs them (`python -m benchmarks rescue`). The counts are the same.
"""

import jax
import jax.numpy as jnp

from sweep.kernels.draws import inversion
from sweep.kernels.runtime.jax_internals import source_file
from sweep.kernels.runtime.jaxprs import Code, Equation
from sweep.kernels.slots import assign_slots_p

from .collectives import fraction_of_runs

_TERMS = 10  # a count of mean 1 reaches this once in 9 million draws, and one of mean 2 once in 20,000


def offspring_shapes(jaxpr: Code) -> set[tuple[int, ...]]:
    """Return the shapes of the arrays from which a jaxpr makes births."""
    return {equation.invars[1].aval.shape for equation in jaxpr.eqns if equation.primitive is assign_slots_p}


def is_brood_draw(equation: Equation, shapes: set[tuple[int, ...]]) -> bool:
    """Test whether an equation calls our Poisson sampler on arrays that all have one of these shapes."""
    if not shapes or equation.primitive.name != "jit" or equation.params["name"] != "poisson":
        return False
    is_ours = source_file(equation.params["jaxpr"]) == inversion.__file__
    # After `jax.vmap`, the call may have a new axis on only some of its operands.
    own_shapes = {array.aval.shape for array in (*equation.invars, *equation.outvars)}
    return is_ours and len(equation.outvars) == 1 and len(own_shapes) == 1 and own_shapes <= shapes


def poisson(u: jax.Array, rate: jax.Array, complement: jax.Array | None = None) -> jax.Array:
    """Return what `inversion.poisson` does. Which way a count is found depends on no other count."""
    barrier = jax.lax.optimization_barrier
    u, complement = barrier((u, complement))  # the branch needs them in memory, so the search reads them from there
    count = inversion.small_poisson(u, rate, barrier, complement, _TERMS)

    def finish() -> jax.Array:
        return jnp.where(count == _TERMS, inversion.poisson(u, rate, barrier, complement), count)

    return jax.lax.cond(fraction_of_runs(count == _TERMS) > 0, finish, lambda: count)
