"""Where a model's code can go wrong without a sign, and how to tell when it has.

JAX answers an index outside its array with the nearest element, and lets whole numbers wrap round.
"""

from collections.abc import Iterator, Sequence
from enum import IntEnum
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.noting import draw_p

Path = tuple[Any, ...]  # to an equation: its number, after those of the calls that lead to it and their parameters


class Status(IntEnum):
    unfinished = -1
    ok = 0
    overflow = 1  # the state became infinite or NaN
    out_of_domain = 2


CAUSE = 4  # on the device, a status also tells which fault caused it: status + CAUSE * (1 + the fault's number)


class Fault(NamedTuple):
    status: Status
    cause: str


_ALLOWED = {
    "poisson": "a rate below 0",
    "binomial": "a chance outside 0 to 1, or trials that are negative or not whole",
    "gamma": "a shape below 0",
    "beta": "a shape below 0, or both at 0",
    "negative_binomial": "a mean below 0, or a k that is not above 0",
    "choice": "chances that are negative or do not add up to 1, or a count that is not a whole number above 0",
    "multinomial": "chances that are negative or do not add up to 1, or trials that are negative or not whole",
    "multivariate_normal": "a covariance that is not symmetric and positive semidefinite",
}
_INDEXING = ("gather", "scatter", "dynamic_slice", "dynamic_update_slice")
_INDEXING_FILES = ("core.py", "array.py", "array_methods.py", "indexing.py", "slicing.py")
_INDEXING_CALLS = ("_take", "take_along_axis")


def _can_wrap(equation: Any) -> bool:
    name = equation.primitive.name
    grows = name in ("mul", "integer_pow", "dot_general") or (
        name in ("add", "sub") and not any(isinstance(each, Literal) for each in equation.invars)
    )
    return grows and jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.signedinteger)


def _is_plain_indexing(files: list[str]) -> bool:
    """JAX's other functions, such as bincount and nonzero, drop what is out of range on purpose."""
    return bool(files) and files[-1] in _INDEXING_FILES and "lax_numpy.py" not in files


def _find_indexing(code: Any, path: Path) -> Iterator[Path]:
    for i, equation in enumerate(code.jaxpr.eqns):
        if equation.primitive.name.startswith(_INDEXING):
            yield (*path, i)


def find(code: Any, home: str, path: Path = ()) -> Iterator[tuple[Path, Fault]]:
    """The operations to watch. They are those that the author wrote, as libraries know their own indexes."""
    for i, equation in enumerate(code.jaxpr.eqns):
        name, here = equation.primitive.name, (*path, i)
        takes = name == "jit" and equation.params["name"] in _INDEXING_CALLS
        for label, called in jaxprs.inner(equation).items():
            if name != "jit" or not jaxprs.is_jaxs(called):
                yield from find(called, home, (*here, label))
        if equation.primitive is draw_p and (method := equation.params["method"]) in _ALLOWED:
            yield here, Fault(Status.out_of_domain, f"rng.{method} got a bad argument: {_ALLOWED[method]}")
        if not (takes or name.startswith(_INDEXING) or _can_wrap(equation)):
            continue
        caller = jaxprs.caller(equation)
        if not caller or not jaxprs.is_authors(caller.code.co_filename, home):
            continue
        if _can_wrap(equation):
            cause = f"a whole number grew too large for its type at {caller.place}. Start it as a float, such as 5.0"
            yield here, Fault(Status.overflow, cause)
        elif (takes or _is_plain_indexing(caller.files)) and "mode" not in caller.keywords:
            cause = (
                f"an index was outside its array at {caller.place}. If that is meant, give a mode, as in "
                "x.at[i].get(mode='clip')"
            )
            for each in _find_indexing(equation.params["jaxpr"], (*here, "jaxpr")) if takes else [here]:
                yield each, Fault(Status.out_of_domain, cause)


def _outside(starts: Any, last: Any) -> Any:
    return (starts < 0) | (starts > last)


def _slice_is_outside(array: Any, starts: Sequence[Any], sizes: Sequence[int]) -> Any:
    edges = zip(starts, np.subtract(jnp.shape(array), sizes).tolist(), strict=True)
    return reduce(jnp.logical_or, (_outside(start, last) for start, last in edges), jnp.bool_(False))


def _gather_is_outside(equation: Any, array: Any, starts: Any) -> Any:
    axes = equation.params["dimension_numbers"]
    last = np.subtract(jnp.shape(array), equation.params["slice_sizes"])[list(axes.start_index_map)]
    return jnp.expand_dims(_outside(jnp.asarray(starts), last).any(-1), axes.offset_dims)


def _scatter_is_outside(equation: Any, array: Any, starts: Any, updates: Any) -> Any:
    axes, sizes = equation.params["dimension_numbers"], np.ones(jnp.ndim(array), int)
    single = (*axes.inserted_window_dims, *axes.operand_batching_dims)
    sizes[[i for i in range(len(sizes)) if i not in single]] = [jnp.shape(updates)[i] for i in axes.update_window_dims]
    last = np.subtract(jnp.shape(array), sizes)[list(axes.scatter_dims_to_operand_dims)]
    return _outside(jnp.asarray(starts), last).any()


def _has_wrapped(equation: Any, inputs: Sequence[Any], result: Any) -> Any:
    options = {name: None for name in ("preferred_element_type", "out_dtype") if name in equation.params}
    (unbounded,) = jaxprs.bind(equation, [jnp.asarray(each, float) for each in inputs], **options)
    return abs(unbounded - result) > float(jnp.iinfo(result.dtype).max)


def went_wrong(equation: Any, inputs: Sequence[Any], result: Any) -> Any:
    """Which elements of a watched operation's result are wrong, in a shape that broadcasts to it."""
    name = equation.primitive.name
    if equation.primitive is draw_p:  # an argument that is not finite is an overflow that came earlier
        if equation.params["method"] == "choice":
            return result < 0
        sound = [jnp.isfinite(each) for each in inputs]
        is_elementwise = not equation.params["method"].startswith("multi")
        return reduce(jnp.logical_and, sound if is_elementwise else map(jnp.all, sound), jnp.isnan(result))
    if name == "dynamic_slice":
        return _slice_is_outside(inputs[0], inputs[1:], equation.params["slice_sizes"])
    if name == "dynamic_update_slice":
        return _slice_is_outside(inputs[0], inputs[2:], jnp.shape(inputs[1]))
    if name == "gather":
        return _gather_is_outside(equation, *inputs)
    if name.startswith("scatter"):
        return _scatter_is_outside(equation, *inputs)
    return _has_wrapped(equation, inputs, result)
