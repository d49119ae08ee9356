"""The one collective operation across the runs of a tile, by which code for one run can tell when a loop may end.

Its answer must never reach a result, which would then depend on the other runs in the tile.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

T = TypeVar("T")

fraction_p = Primitive("share_of_runs")


def fraction_of_runs(condition: jax.Array) -> jax.Array:
    """Return the fraction of the tile's runs for which a condition is true."""
    return fraction_p.bind(jnp.asarray(condition, bool))


def while_any(condition: Callable[[T], jax.Array], body: Callable[[T], T], start: T) -> T:
    """Run a while loop until its condition is false for every run. `body` must itself leave a finished run unchanged.

    An ordinary batched loop selects between the old and the new carry at each iteration, to hold the values of finished
    runs. This loop avoids that cost.
    """
    return jax.lax.while_loop(lambda carry: fraction_of_runs(condition(carry)) > 0, body, start)


def _true_fraction(values: jax.Array) -> jax.Array:
    # A sum of integers is vectorised, and one of floats is not.
    return values.astype(jnp.int32).sum(dtype=jnp.int32).astype(np.float32) / values.size


def _batching_rule(_: object, arguments: Sequence[jax.Array], axes: Sequence[int | None]) -> tuple[jax.Array, None]:
    """Batch `fraction_p` by reducing over the mapped axis too, so that the result is the same for all runs."""
    return fraction_p.bind(*arguments), None


fraction_p.def_impl(_true_fraction)
fraction_p.def_abstract_eval(lambda values: jax.core.ShapedArray((), np.float32))
mlir.register_lowering(fraction_p, mlir.lower_fun(_true_fraction, multiple_results=False))
batching.fancy_primitive_batchers[fraction_p] = _batching_rule
