"""A model's identity: a digest of its jaxprs, and of every constant that reached them in any way.

The identity changes with edited helpers, closed-over arrays and derivative rules. It ignores comments, the names of
functions and local variables, and the engine's code.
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
from sweep.kernels.runtime.jax_internals import caller_of, is_authors_file, source_file
from sweep.kernels.runtime.jaxprs import Code, Equation, Path, Variable
from sweep.kernels.runtime.trees import Tree

# Parameters of an operation that say how to name, place or differentiate it, and not what it computes.
_IRRELEVANT = re.compile(r"name|.*sharding.*|.*mesh.*|.*jaxpr_(fun|thunk)|bwd|out_trees|ft_(in|out)|num_(consts|carry)")
_ADDRESS = re.compile(r"0x[0-9a-f]+")
_OPAQUE = "callback"


@dataclass(frozen=True)
class Identity:
    """The digests of a model's code and of its constants, kept apart so that an error can say which changed.

    A model is `opaque` if it calls back into Python: what happens there cannot be seen.
    """

    code: str
    constants: str
    opaque: bool = False

    def __str__(self) -> str:
        text = f"{self.code}-{self.constants}"
        return f"{text}-{_OPAQUE}" if self.opaque else text

    @classmethod
    def parse(cls, text: str) -> "Identity | None":
        """Parse an identity's text. None for a fingerprint of release 0.1.0, which hashed that release's own code."""
        code, *rest = text.split("-")
        return cls(code, rest[0], _OPAQUE in rest) if rest else None

    @classmethod
    def combine(cls, parts: Iterable["Identity"], code: object = None, constants: object = None) -> "Identity":
        """Combine several identities, with any further plain data to hash into the code or the constants."""
        parts = list(parts)
        return cls(
            digest([part.code for part in parts], code),
            digest([part.constants for part in parts], constants),
            any(part.opaque for part in parts),
        )


def _trace_derivative_rule(equation: Equation) -> Code | None:
    """Trace an operation's custom derivative rule, which JAX holds only as a Python function. None if that fails."""
    shapes = [jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype) for variable in equation.invars]
    differentiable = [i for i, shape in enumerate(shapes) if jnp.issubdtype(shape.dtype, jnp.inexact)]
    differentiable = [i for i in differentiable if i >= equation.params.get("num_consts", 0)]

    def differentiate(*inputs: jax.Array) -> Tree:
        def apply(*perturbed: jax.Array) -> list[jax.Array]:
            changed = dict(zip(differentiable, perturbed, strict=True))
            return jaxprs.bind(equation, [changed.get(i, value) for i, value in enumerate(inputs)])

        primals = [inputs[i] for i in differentiable]
        if "jvp" in equation.primitive.name:
            return jax.jvp(apply, primals, primals)
        results, pullback = jax.vjp(apply, *primals)
        return pullback(results)

    try:
        return jax.make_jaxpr(differentiate)(*shapes)
    except Exception:  # a rule that cannot be traced cannot have gone into a result
        return None


class _Serialiser:
    """Serialises a jaxpr as lines to hash, with calls inlined and values numbered in order.

    Stores hold digests of this text, so any change to it would make every stored model look edited.
    """

    def __init__(self, model_file: str, watched: Collection[Path]) -> None:
        self.model_file = model_file
        self.watched = watched
        self.lines: list[object] = []
        self.constants_hash = hashlib.sha256()  # of the constants
        self.count = itertools.count()  # gives each value its number
        self.opaque = False

    def hash_constant(self, value: Any, aval: Any) -> str:
        """Add a constant's bytes to the hash of the constants, and return its dtype and shape to stand in the text."""
        # A tracer may be left in a library's option, whose operation also gets it as an input.
        if not isinstance(value, jax.core.Tracer):
            is_key = jnp.issubdtype(aval.dtype, jax.dtypes.prng_key)
            array = np.asarray(jax.random.key_data(value)) if is_key else np.asarray(value, aval.dtype)
            self.constants_hash.update(array.tobytes())
        return f"{aval.dtype}{aval.shape}"

    def write_jaxpr(self, code: Code, path: Path, arguments: Sequence[object] | None = None) -> list[object]:
        """Serialise a jaxpr, and return the names of its results. One that is inlined is given its arguments' names."""
        jaxpr = code.jaxpr
        if arguments is None:
            arguments = [(next(self.count), str(given.aval.dtype), given.aval.shape) for given in jaxpr.invars]
            self.lines.append(arguments)
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, value in zip(jaxpr.constvars, code.consts, strict=True):
            names[variable] = next(self.count), self.hash_constant(value, variable.aval)

        def name_of(operand: Variable) -> object:
            if isinstance(operand, Literal):
                return self.hash_constant(operand.val, operand.aval)
            return names[operand]

        for number, equation in enumerate(jaxpr.eqns):
            results = self.write_equation(equation, list(map(name_of, equation.invars)), (*path, number))
            names.update(zip(equation.outvars, results, strict=True))
        return list(map(name_of, jaxpr.outvars))

    def write_equation(self, equation: Equation, inputs: list[object], path: Path) -> list[object]:
        """Serialise one equation, given the names of its inputs, and return the names of its results."""
        name = equation.primitive.name
        called = jaxprs.sub_jaxprs(equation)
        if name == "jit":
            return self.write_jaxpr(called["jaxpr"], (*path, "jaxpr"), inputs)
        if name == "convert_element_type" and equation.invars[0].aval.dtype == equation.outvars[0].aval.dtype:
            return inputs
        options = {
            key: self.describe_option(value)
            for key, value in sorted(equation.params.items())
            if value is not None and key not in (*called, "branches") and not _IRRELEVANT.fullmatch(key)
        }
        bodies = [self.write_jaxpr(code, (*path, label)) for label, code in sorted(called.items())]
        self.lines.append((name, inputs, options, bodies, path in self.watched))
        if name in ("random_bits", "random_split", "random_fold_in"):
            self.lines.append(jax.config.values["jax_threefry_partitionable"])
        if name.endswith(("callback", "ffi_call")) and equation.outvars:
            caller = caller_of(equation)
            self.opaque |= not caller or is_authors_file(caller.file, self.model_file)
        return [next(self.count) for _ in equation.outvars]

    def describe_option(self, value: object) -> object:
        """Return a primitive's option in a form whose `repr` is the same in every process."""
        if jaxprs.is_jaxpr(value):
            return self.write_jaxpr(jaxprs.as_closed(value), ("option",))
        if isinstance(value, np.ndarray | jax.Array):
            return self.hash_constant(value, jax.typeof(value))
        if isinstance(value, tuple | list):
            return [self.describe_option(item) for item in value]
        if isinstance(value, Mapping):
            return {str(key): self.describe_option(item) for key, item in value.items()}
        return _ADDRESS.sub("", repr(value))


def identify(code: Code, model_file: str, watched: Collection[Path], names: list[str] | None) -> Identity:
    """Return the identity of one traced function.

    `watched` are the paths of the operations that are checked for faults, and `names` are those of the function's
    arguments and results.
    """
    serialiser = _Serialiser(model_file, watched)
    results = serialiser.write_jaxpr(code, ())
    constants_digest = serialiser.constants_hash.hexdigest()[:16]
    return Identity(digest(serialiser.lines, results, names), constants_digest, serialiser.opaque)


def identify_rules(code: Code, model_file: str) -> Iterator[Identity]:
    """Yield the identity of each custom derivative rule that the author wrote in a jaxpr."""
    for equation in jaxprs.equations(code):
        if equation.primitive.name.startswith(("custom_jvp", "custom_vjp")):
            file = source_file(jaxprs.sub_jaxprs(equation)["call_jaxpr"])
            if is_authors_file(file, model_file) and (rule := _trace_derivative_rule(equation)):
                yield identify(rule, model_file, (), None)
