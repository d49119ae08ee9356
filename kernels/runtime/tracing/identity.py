"""A model's identity: a digest of its traced code, and of every number that reached that code by any way.

It sees edited helpers, closed-over arrays and derivative rules. It ignores comments, names and the engine's code.
"""

import hashlib
import itertools
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.digests import digest
from sweep.kernels.runtime.jax_internals import caller_of, is_authors, source_file
from sweep.kernels.runtime.jaxprs import Code, Equation, Path

# Parameters of an operation that say how to name, place or differentiate it, and not what it computes.
_IRRELEVANT = re.compile(r"name|.*sharding.*|.*mesh.*|.*jaxpr_(fun|thunk)|bwd|out_trees|ft_(in|out)|num_(consts|carry)")
_ADDRESS = re.compile(r"0x[0-9a-f]+")
_OPAQUE = "callback"


@dataclass(frozen=True)
class Identity:
    """In two parts, so that a refusal can say which of them changed.

    A model is `opaque` if it calls back into Python: what happens there cannot be seen.
    """

    code: str
    constants: str
    opaque: bool = False

    def __str__(self) -> str:
        text = f"{self.code}-{self.constants}"
        return f"{text}-{_OPAQUE}" if self.opaque else text

    @classmethod
    def read(cls, text: str) -> "Identity | None":
        """None for the fingerprint of release 0.1.0, which took in that release's own code."""
        code, *rest = text.split("-")
        return cls(code, rest[0], _OPAQUE in rest) if rest else None

    @classmethod
    def of_all(cls, parts: Iterable["Identity"], code: Any = None, constants: Any = None) -> "Identity":
        """Several together, with any further plain data that belongs to either part."""
        parts = list(parts)
        return cls(
            digest([part.code for part in parts], code),
            digest([part.constants for part in parts], constants),
            any(part.opaque for part in parts),
        )


def _derivative(equation: Equation) -> Any:
    """The code of an operation's own rule for its derivative, which JAX holds only as a Python function."""
    shapes = [jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype) for variable in equation.invars]
    smooth = [i for i, shape in enumerate(shapes) if jnp.issubdtype(shape.dtype, jnp.inexact)]
    smooth = [i for i in smooth if i >= equation.params.get("num_consts", 0)]

    def slope(*inputs: Any) -> Any:
        def apply(*moved: Any) -> Any:
            changed = dict(zip(smooth, moved, strict=True))
            return jaxprs.bind(equation, [changed.get(i, value) for i, value in enumerate(inputs)])

        at = [inputs[i] for i in smooth]
        if "jvp" in equation.primitive.name:
            return jax.jvp(apply, at, at)
        results, backwards = jax.vjp(apply, *at)
        return backwards(results)

    try:
        return jax.make_jaxpr(slope)(*shapes)
    except Exception:  # a rule that cannot be traced cannot have gone into a result
        return None


class _Reader:
    """Writes code out as lines of text, with calls inlined and values numbered in order.

    Stores hold digests of this text, so any change to it would make every stored model look edited.
    """

    def __init__(self, home: str, watched: Collection[Path]) -> None:
        self.home = home
        self.watched = watched
        self.lines: list[Any] = []
        self.numbers = hashlib.sha256()  # of the constants
        self.count = itertools.count()  # which numbers the values
        self.opaque = False

    def constant(self, value: Any, aval: Any) -> str:
        """Take in a constant's numbers. In the text there stand only its type and shape."""
        # A tracer may be left in a library's option, whose operation also gets it as an input.
        if not isinstance(value, jax.core.Tracer):
            is_key = jnp.issubdtype(aval.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(value)) if is_key else np.asarray(value, aval.dtype)
            self.numbers.update(array.tobytes())
        return f"{aval.dtype}{aval.shape}"

    def read(self, code: Code, path: Path, arguments: Sequence[Any] | None = None) -> list[Any]:
        """The names of some code's results. Code that is inlined is given those of its `arguments`."""
        jaxpr = code.jaxpr
        if arguments is None:
            arguments = [(next(self.count), str(given.aval.dtype), given.aval.shape) for given in jaxpr.invars]
            self.lines.append(arguments)
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, code.consts, strict=True):
            names[variable] = next(self.count), self.constant(value, variable.aval)

        def name_of(operand: Any) -> Any:
            if isinstance(operand, Literal):
                return self.constant(operand.val, operand.aval)
            return names[operand]

        for number, equation in enumerate(jaxpr.eqns):
            results = self.operation(equation, list(map(name_of, equation.invars)), (*path, number))
            names.update(zip(equation.outvars, results, strict=True))
        return list(map(name_of, jaxpr.outvars))

    def operation(self, equation: Equation, inputs: list[Any], path: Path) -> list[Any]:
        name = equation.primitive.name
        called = jaxprs.inner(equation)
        if name == "jit":
            return self.read(called["jaxpr"], (*path, "jaxpr"), inputs)
        if name == "convert_element_type" and equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype:
            return inputs
        options = {
            key: self.option(value)
            for key, value in sorted(equation.params.items())
            if value is not None and key not in (*called, "branches") and not _IRRELEVANT.fullmatch(key)
        }
        bodies = [self.read(code, (*path, label)) for label, code in sorted(called.items())]
        self.lines.append((name, inputs, options, bodies, path in self.watched))
        if name in ("random_bits", "random_split", "random_fold_in"):
            self.lines.append(jax.config.values["jax_threefry_partitionable"])
        if name.endswith(("callback", "ffi_call")) and equation.outvars:
            caller = caller_of(equation)
            self.opaque |= not caller or is_authors(caller.file, self.home)
        return [next(self.count) for _ in equation.outvars]

    def option(self, value: Any) -> Any:
        if jaxprs.is_jaxpr(value):
            return self.read(jaxprs.closed(value), ("option",))
        if isinstance(value, np.ndarray | jax.Array):
            return self.constant(value, jax.typeof(value))
        if isinstance(value, tuple | list):
            return [self.option(item) for item in value]
        if isinstance(value, Mapping):
            return {str(key): self.option(item) for key, item in value.items()}
        return _ADDRESS.sub("", repr(value))


def identify(code: Code, home: str, watched: Collection[Path], names: Any) -> Identity:
    """Of one traced function, written in the file `home`. `names` are those of its arguments and results."""
    reader = _Reader(home, watched)
    results = reader.read(code, ())
    return Identity(digest(reader.lines, results, names), reader.numbers.hexdigest()[:16], reader.opaque)


def identify_rules(code: Code, home: str) -> Iterator[Identity]:
    """Of the author's own rules for derivatives in some code."""
    for equation in jaxprs.equations(code):
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            file = source_file(jaxprs.inner(equation)["call_jaxpr"])
            if is_authors(file, home) and (rule := _derivative(equation)):
                yield identify(rule, home, (), None)
