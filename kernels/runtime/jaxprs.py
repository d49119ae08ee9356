"""Looking into JAX's traced code. What differs between JAX's versions, or is not promised by it, is kept here."""

import copy
import dis
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from types import CodeType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

_JAX = os.path.dirname(jax.__file__) + os.sep
_INSTALLED = re.compile(r".*[/\\](?:site|dist)-packages[/\\][^/\\]+")


def closed(jaxpr: Any) -> Any:
    """Code with its constants. Those that it names but does not hold become arguments."""
    if isinstance(jaxpr, ClosedJaxpr):
        return jaxpr
    return ClosedJaxpr(
        jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars]) if jaxpr.constvars else jaxpr, ()
    )


def is_jaxpr(value: Any) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def inner(equation: Any) -> dict[str, Any]:
    """The code that an equation calls, by the name of its parameter or the number of its branch."""
    found = {name: value for name, value in equation.params.items() if is_jaxpr(value)}
    found |= {str(i): branch for i, branch in enumerate(equation.params.get("branches", ()))}
    return {name: closed(jaxpr) for name, jaxpr in found.items()}


def equations(code: Any) -> Iterator[Any]:
    """Every equation, however deep."""
    for equation in code.jaxpr.eqns:
        yield equation
        for called in inner(equation).values():
            yield from equations(called)


def bind(equation: Any, inputs: Sequence[Any], **changes: Any) -> list[Any]:
    primitive = equation.primitive
    outputs = primitive.bind(*inputs, **primitive.get_bind_params({**equation.params, **changes}))
    return list(outputs) if primitive.multiple_results else [outputs]


def scan_carry(equation: Any) -> tuple[int, int]:
    """Where the carried values begin and end among a scan's inputs."""
    code = equation.params["jaxpr"].jaxpr

    def count_stacked(outside: Any, inside: Any) -> int:
        return sum(a.aval.ndim > b.aval.ndim for a, b in zip(outside, inside, strict=True))

    end = len(equation.invars) - count_stacked(equation.invars, code.invars)
    return end - len(equation.outvars) + count_stacked(equation.outvars, code.outvars), end


def source_file(code: Any) -> str:
    """Of the Python function that was traced."""
    return (code.jaxpr.debug_info.func_src_info or "").partition(" at ")[2].rpartition(":")[0]


def is_jaxs(code: Any) -> bool:
    return source_file(code).startswith(_JAX)


def name_of(equation: Any) -> str:
    """The operation's, or "roll" for a call of `jnp.roll` with a fixed shift."""
    is_roll = equation.primitive.name == "jit" and equation.params["name"] == "_roll_static"
    return "roll" if is_roll and is_jaxs(equation.params["jaxpr"]) else equation.primitive.name


def is_authors(file: str, home: str) -> bool:
    """Whether a file is not a library's, or is in the same installed package as the model's file, `home`."""
    package = _INSTALLED.match(file)
    return not file.startswith(_JAX) and (not package or home.startswith(package[0]))


class Caller(NamedTuple):
    """The call, from outside JAX, that made an equation."""

    code: CodeType
    offset: int
    files: list[str]  # the names of JAX's that it went through, from the last to the first

    @property
    def place(self) -> str:
        line = next(line for start, end, line in self.code.co_lines() if start <= self.offset < end)
        return f"{self.code.co_filename}, line {line}"

    @property
    def keywords(self) -> tuple[str, ...]:
        """The names of its keyword arguments, which Python loads just before the call."""
        before = list(itertools.takewhile(lambda each: each.offset <= self.offset, dis.get_instructions(self.code)))
        before = [each for each in before if each.opname not in ("PRECALL", "CALL", "EXTENDED_ARG")]
        if before[-1].opname == "KW_NAMES":  # Python 3.11 and 3.12
            return self.code.co_consts[before[-1].arg or 0]
        return before[-2].argval if before[-1].opname == "CALL_KW" else ()


def caller(equation: Any) -> Caller | None:
    traceback, files = equation.source_info.traceback, list[str]()
    for code, offset in zip(*traceback.raw_frames(), strict=True) if traceback else ():
        if not code.co_filename.startswith(_JAX):
            return Caller(code, offset, files)
        if not code.co_filename.endswith("traceback_util.py"):
            files.append(os.path.basename(code.co_filename))
    return None


def _from_numpy(value: Any) -> bool:
    return hasattr(value, "__array__") and not isinstance(value, jax.Array | np.generic)


def reusable(code: Any) -> Iterator[Any]:
    """What JAX may keep and use again in a later trace: arrays that it made from NumPy's, and traced helpers."""
    yield from filter(_from_numpy, code.consts)
    for equation in code.jaxpr.eqns:
        for called in inner(equation).values():
            if not is_jaxs(called):
                yield called.jaxpr
                yield from reusable(called)


def detached(code: Any) -> Any:
    """The same code with its own copy of every NumPy array, which no later edit of the model's arrays can reach."""

    def own(value: Any) -> Any:
        if is_jaxpr(value):
            return value if is_jaxs(closed(value)) else detached(value)
        if isinstance(value, Literal):
            return Literal(own(value.val), value.aval)
        if type(value) is tuple:
            return tuple(map(own, value))
        return copy.deepcopy(value) if _from_numpy(value) else value

    jaxpr = getattr(code, "jaxpr", code)
    rebuilt = [
        each.replace(invars=list(map(own, each.invars)), params={name: own(x) for name, x in each.params.items()})
        for each in jaxpr.eqns
    ]
    jaxpr = jaxpr.replace(eqns=rebuilt, outvars=list(map(own, jaxpr.outvars)))
    return ClosedJaxpr(jaxpr, list(map(own, code.consts))) if isinstance(code, ClosedJaxpr) else jaxpr


def passes_through(code: Any) -> dict[Any, Any]:
    """For each value that is just another under a new name, the first of them."""
    same: dict[Any, Any] = {}
    for equation in code.jaxpr.eqns:
        name = equation.primitive.name
        variables = [each for each in equation.invars if not isinstance(each, Literal)]
        numbers = [each.val for each in equation.invars if isinstance(each, Literal)]
        is_neutral = (name, numbers) in (("mul", [1]), ("add", [0]), ("convert_element_type", []), ("copy", []))
        if is_neutral and len(variables) == 1:
            same[equation.outvars[0]] = same.get(variables[0], variables[0])
    return same


def depend_on(code: Any, inputs: Iterable[int]) -> list[bool]:
    """For each result, whether it may depend on the arguments at these positions."""
    reached = {code.jaxpr.invars[i] for i in inputs}
    for equation in code.jaxpr.eqns:
        if any(not isinstance(each, Literal) and each in reached for each in equation.invars):
            reached.update(equation.outvars)
    return [not isinstance(each, Literal) and each in reached for each in code.jaxpr.outvars]
