"""Helpers for reading jaxprs, JAX's traced code. What JAX does not promise about them is in `jax_internals`.

An *equation* is one operation of a jaxpr, and its *path* is its address among the nested jaxprs. Its *options* are what
JAX calls its `params`.
"""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

from .jax_internals import Caller, Code, Equation, caller_of, is_authors_file, is_from_jax

Variable: TypeAlias = Any  # a Var: the name of a value in a jaxpr. Like `Code`, the alias only documents.

# The address of an equation: for each enclosing equation, its number and its sub-jaxpr's label; then its own number.
Path: TypeAlias = tuple[int | str, ...]

WHILE_PARTS = ("cond_jaxpr", "body_jaxpr")  # the labels of a while loop's sub-jaxprs

T = TypeVar("T")


def as_closed(jaxpr: Code) -> Code:
    """Return a jaxpr as a `ClosedJaxpr`. Constants that it names but does not hold become its first arguments."""
    if isinstance(jaxpr, ClosedJaxpr):
        return jaxpr
    if jaxpr.constvars:
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
    return ClosedJaxpr(jaxpr, ())


def is_jaxpr(value: object) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def variables(operands: Iterable[Variable | Literal]) -> list[Variable]:
    """Return the operands that are not literals."""
    return [operand for operand in operands if not isinstance(operand, Literal)]


def sub_jaxprs(equation: Equation) -> dict[str, Code]:
    """Return the sub-jaxprs of an equation, each by its label: the name of an option, or the number of a branch."""
    by_label = {name: value for name, value in equation.params.items() if is_jaxpr(value)}
    for number, branch in enumerate(equation.params.get("branches", ())):
        by_label[str(number)] = branch
    return {label: as_closed(jaxpr) for label, jaxpr in by_label.items()}


def walk(code: Code, path: Path = (), into_jax: bool = False) -> Iterator[tuple[Path, Equation]]:
    """Yield every equation with its path, depth first. JAX's own jitted functions are entered only if `into_jax`."""
    for number, equation in enumerate(code.jaxpr.eqns):
        here = (*path, number)
        yield here, equation
        for label, called in sub_jaxprs(equation).items():
            if into_jax or equation.primitive.name != "jit" or not is_from_jax(called):
                yield from walk(called, (*here, label), into_jax)


def equations(code: Code) -> Iterator[Equation]:
    """Yield every equation, at any depth."""
    return (equation for _, equation in walk(code, into_jax=True))


def constants(code: Code) -> Iterator[np.ndarray]:
    """Yield the literals and constant arrays of a jaxpr, at any depth. A random key is given as its uint32 words."""
    operands = [*(operand for equation in code.jaxpr.eqns for operand in equation.invars), *code.jaxpr.outvars]
    for value in (*code.consts, *(operand.val for operand in operands if isinstance(operand, Literal))):
        is_key = isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)
        yield np.asarray(jax.random.key_data(value) if is_key else value)
    for equation in code.jaxpr.eqns:
        for called in sub_jaxprs(equation).values():
            yield from constants(called)


def authors_call_site(equation: Equation, model_file: str) -> Caller | None:
    """Return the call that made an equation if the author of `model_file` wrote it, and None if a library did."""
    caller = caller_of(equation)
    return caller if caller and is_authors_file(caller.file, model_file) else None


def bind(equation: Equation, inputs: Sequence[Any], **changed_options: Any) -> list[jax.Array]:
    """Apply an equation's primitive to new inputs, with any of its options changed, and return the list of results."""
    primitive = equation.primitive
    options = primitive.get_bind_params({**equation.params, **changed_options})
    results = primitive.bind(*inputs, **options)
    return list(results) if primitive.multiple_results else [results]


def while_inputs(equation: Equation, inputs: list[T]) -> tuple[list[T], list[T], list[T]]:
    """Split a while loop's inputs into the constants of its condition, the constants of its body, and its carry."""
    first = equation.params["cond_nconsts"]
    second = first + equation.params["body_nconsts"]
    return inputs[:first], inputs[first:second], inputs[second:]


def scan_inputs(equation: Equation, inputs: list[T]) -> tuple[list[T], list[T], list[T]]:
    """Split a scan's inputs into its constants, its carry, and the arrays that it scans over.

    They are told apart by their shapes, since JAX's versions count them in different options.
    """
    body = equation.params["jaxpr"].jaxpr

    def count_stacked(outside: Sequence[Variable], inside: Sequence[Variable]) -> int:
        return sum(whole.aval.ndim > row.aval.ndim for whole, row in zip(outside, inside, strict=True))

    carried = len(equation.outvars) - count_stacked(equation.outvars, body.outvars)
    end = len(inputs) - count_stacked(equation.invars, body.invars)
    return inputs[: end - carried], inputs[end - carried : end], inputs[end:]


def scan_options(equation: Equation) -> dict[str, Any]:
    """Return a scan equation's options as keyword arguments for `jax.lax.scan`."""
    return {name: equation.params[name] for name in ("length", "reverse", "unroll")}


def _is_from_numpy(value: object) -> bool:
    """Test whether a value is a NumPy array or the like, which can be edited in place. JAX's arrays cannot."""
    return hasattr(value, "__array__") and not isinstance(value, jax.Array | np.generic)


def cacheable_parts(code: Code) -> Iterator[object]:
    """Yield what JAX may cache and reuse in a later trace: arrays that it made from NumPy's, and traced helpers."""
    yield from filter(_is_from_numpy, code.consts)
    for equation in code.jaxpr.eqns:
        for called in sub_jaxprs(equation).values():
            if not is_from_jax(called):
                yield called.jaxpr
                yield from cacheable_parts(called)


def _detach(value: Any) -> Any:
    """Copy the NumPy arrays in one constant, operand or option of a jaxpr."""
    if is_jaxpr(value):
        return value if is_from_jax(as_closed(value)) else detached_copy(value)
    if isinstance(value, Literal):
        return Literal(_detach(value.val), value.aval)
    if type(value) is tuple:
        return tuple(map(_detach, value))
    return copy.deepcopy(value) if _is_from_numpy(value) else value


def detached_copy(code: Code) -> Code:
    """Return a jaxpr with its own copy of every NumPy array, which no later edit of the model's arrays can reach."""
    jaxpr: Code = getattr(code, "jaxpr", code)
    rebuilt = []
    for equation in jaxpr.eqns:
        options = {name: _detach(value) for name, value in equation.params.items()}
        rebuilt.append(equation.replace(invars=list(map(_detach, equation.invars)), params=options))
    jaxpr = jaxpr.replace(eqns=rebuilt, outvars=list(map(_detach, jaxpr.outvars)))
    if isinstance(code, ClosedJaxpr):
        return ClosedJaxpr(jaxpr, list(map(_detach, code.consts)))
    return jaxpr


def aliases(code: Code) -> dict[Variable, Variable]:
    """Map each variable that only renames another (by a copy, a cast, `* 1` or `+ 0`) to the original variable."""
    neutral: tuple[Any, ...] = (("mul", [1]), ("add", [0]), ("convert_element_type", []), ("copy", []))
    originals: dict[Variable, Variable] = {}
    for equation in code.jaxpr.eqns:
        operands = variables(equation.invars)
        numbers = [operand.val for operand in equation.invars if isinstance(operand, Literal)]
        if len(operands) == 1 and (equation.primitive.name, numbers) in neutral:
            originals[equation.outvars[0]] = originals.get(operands[0], operands[0])
    return originals


def results_depend_on(code: Code, positions: Iterable[int], except_through: Primitive | None = None) -> list[bool]:
    """Return, for each result of a jaxpr, whether it may depend on the arguments at these positions.

    Dependence is not followed through the primitive `except_through`.
    """
    reached = {code.jaxpr.invars[position] for position in positions}
    for equation in code.jaxpr.eqns:
        if equation.primitive is not except_through and reached.intersection(variables(equation.invars)):
            reached.update(equation.outvars)
    return [not isinstance(result, Literal) and result in reached for result in code.jaxpr.outvars]
