"""Detecting indexes out of bounds. JAX reads the nearest element in their place, and drops what is written there."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from sweep.kernels import lags
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jax_internals import Caller, caller_of, is_authors_file, is_indexing_call
from sweep.kernels.runtime.jaxprs import Code, Equation, Path
from sweep.kernels.runtime.statuses import Fault, Status

_INDEXING = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice")


def _is_indexing(equation: Equation) -> bool:
    return equation.primitive.name.startswith(_INDEXING)


def _has_explicit_mode(caller: Caller, indexing: Equation) -> bool:
    """Test whether the author has said what an index out of bounds should give, by `mode` or `fill_value`."""
    fills = indexing.params.get("mode") == jax.lax.GatherScatterMode.FILL_OR_DROP
    return "mode" in caller.keywords or (fills and "fill_value" in caller.keywords)


def _indexing_equations(equation: Equation, path: Path, caller: Caller) -> list[tuple[Path, Equation]]:
    """List the indexing primitives behind an equation: itself, or those within a call such as `jnp.take`."""
    if is_indexing_call(equation):
        within = jaxprs.walk(equation.params["jaxpr"], (*path, "jaxpr"), into_jax=True)
        return [(nested_path, nested) for nested_path, nested in within if _is_indexing(nested)]
    if _is_indexing(equation) and caller.is_plain_indexing:
        return [(path, equation)]
    return []


def _cause(caller: Caller, model_file: str) -> str | None:
    """Word the fault of an index out of bounds in a call. None if it is a library's, which is not checked."""
    if caller.file == lags.__file__:
        return lags.LAG_OUTSIDE
    if not is_authors_file(caller.file, model_file):
        return None
    return (
        f"an index was outside its array at {caller.location}. If that is meant, give a mode, as in "
        "x.at[i].get(mode='clip')"
    )


def find(code: Code, model_file: str) -> Iterator[tuple[Path, Fault]]:
    """Yield the path and the possible fault of each indexing operation that the author wrote without a mode."""
    for path, equation in jaxprs.walk(code):
        if not (_is_indexing(equation) or is_indexing_call(equation)):
            continue
        caller = caller_of(equation)
        if caller is None or (cause := _cause(caller, model_file)) is None:
            continue
        for indexing_path, indexing in _indexing_equations(equation, path, caller):
            if not _has_explicit_mode(caller, indexing):
                yield indexing_path, Fault(Status.out_of_domain, cause)


def _start_is_outside(starts: jax.Array, last_start: ArrayLike) -> jax.Array:
    return (starts < 0) | (starts > last_start)


def _slice_is_outside(array: jax.Array, starts: Sequence[jax.Array], sizes: Sequence[int]) -> jax.Array:
    """Test whether a dynamic slice with these starts and sizes reaches out of bounds."""
    last_starts = np.subtract(jnp.shape(array), sizes).tolist()
    is_outside = jnp.bool_(False)
    for start, last_start in zip(starts, last_starts, strict=True):
        is_outside |= _start_is_outside(start, last_start)
    return is_outside


def _gather_is_outside(equation: Equation, array: jax.Array, starts: jax.Array) -> jax.Array:
    """Return a mask, which broadcasts to a gather's result, of the slices that start out of bounds."""
    axes = equation.params["dimension_numbers"]
    last_starts = np.subtract(jnp.shape(array), equation.params["slice_sizes"])
    is_outside = _start_is_outside(jnp.asarray(starts), last_starts[list(axes.start_index_map)]).any(-1)
    return jnp.expand_dims(is_outside, axes.offset_dims)


def _scatter_is_outside(equation: Equation, array: jax.Array, starts: jax.Array, updates: jax.Array) -> jax.Array:
    """Test whether any update is out of bounds. A dropped update has no position, so the whole result is wrong."""
    axes = equation.params["dimension_numbers"]
    single_axes = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    window_axes = [axis for axis in range(jnp.ndim(array)) if axis not in single_axes]
    window = np.ones(jnp.ndim(array), int)
    window[window_axes] = [jnp.shape(updates)[axis] for axis in axes.update_window_dims]
    last_starts = np.subtract(jnp.shape(array), window)
    return _start_is_outside(jnp.asarray(starts), last_starts[list(axes.scatter_dims_to_operand_dims)]).any()


def is_outside(equation: Equation, inputs: Sequence[jax.Array]) -> jax.Array:
    """Return a mask of the elements of an operation's result that come from an index out of bounds."""
    name = equation.primitive.name
    if name == "dynamic_slice":
        array, *starts = inputs
        return _slice_is_outside(array, starts, equation.params["slice_sizes"])
    if name == "dynamic_update_slice":
        array, update, *starts = inputs
        return _slice_is_outside(array, starts, jnp.shape(update))
    if name == "gather":
        return _gather_is_outside(equation, *inputs)
    return _scatter_is_outside(equation, *inputs)
