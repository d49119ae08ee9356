"""The one way in which code for one run can ask about the others in its tile: to know when a loop may end.

The answer must never reach a result, which would then depend on the company that a run is in.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

T = TypeVar("T")

share_p = Primitive("share_of_runs")


def share_of_runs(is_so: jax.Array) -> jax.Array:
    """The share of the runs, from 0 to 1, of which something is true."""
    return share_p.bind(jnp.asarray(is_so, bool))


def while_any(goes_on: Callable[[T], jax.Array], one_pass: Callable[[T], T], start: T) -> T:
    """A loop that all runs leave together. `one_pass` must itself leave alone a run that has finished.

    In a plain loop, each value that is carried is gone through again at each pass, to hold those of such runs.
    """
    return jax.lax.while_loop(lambda now: share_of_runs(goes_on(now)) > 0, one_pass, start)


def _share(values: jax.Array) -> jax.Array:
    # A sum of whole numbers is vectorised, and one of floats is not.
    return values.astype(jnp.int32).sum(dtype=jnp.int32).astype(np.float32) / values.size


def _batched(_: object, arguments: Sequence[jax.Array], axes: Sequence[int | None]) -> tuple[jax.Array, None]:
    return share_p.bind(*arguments), None


share_p.def_impl(_share)
share_p.def_abstract_eval(lambda values: jax.core.ShapedArray((), np.float32))
mlir.register_lowering(share_p, mlir.lower_fun(_share, multiple_results=False))
batching.fancy_primitive_batchers[share_p] = _batched
