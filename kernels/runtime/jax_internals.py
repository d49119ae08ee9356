"""All that we rely on in JAX and Python and that neither promises: tracebacks, names of files, and bytecode.

`tests/kernels/test_internals.py` holds each of these to the installed versions, and fails when one changes.
"""

import dis
import functools
import os
import re
from types import CodeType
from typing import Any, NamedTuple, TypeAlias

import jax

from sweep.kernels import individuals

# JAX's own annotations of these classes differ between the versions that we support, so the names only document.
Code: TypeAlias = Any  # a ClosedJaxpr: a list of equations, with its arguments, constants and results
Equation: TypeAlias = Any  # a JaxprEqn: one operation, which JAX calls a primitive, with its operands and options

_JAX = os.path.dirname(jax.__file__) + os.sep
_JAX_NUMPY = os.path.join(_JAX, "_src", "numpy") + os.sep
_INSTALLED_PACKAGE = re.compile(r".*[/\\](?:site|dist)-packages[/\\][^/\\]+")

# JAX's files that a plain index goes through first: x[i], x.at[i], jnp.take and lax.dynamic_slice.
_INDEXING_FILES = ("core.py", "array.py", "array_methods.py", "indexing.py", "slicing.py")
# JAX's jitted functions that apply an index that the caller gave. These are prefixes of names.
_INDEXING_CALLS = ("_take", "take_along_axis", "put_along_axis", "dynamic_")
# The functions of jax.numpy whose results cannot overflow an integer type, whatever their intermediate values do.
_BOUNDED_CALLS = ("remainder", "floor_divide", "divmod", "searchsorted", "_roll_dynamic", *_INDEXING_CALLS)


def source_file(code: Code) -> str:
    """Return the file of the Python function that a jaxpr was traced from."""
    description = code.jaxpr.debug_info.func_src_info or ""  # such as "step at model.py:12"
    return description.partition(" at ")[2].rpartition(":")[0]


def is_from_jax(code: Code) -> bool:
    """Test whether a jaxpr was traced from one of JAX's own functions."""
    return source_file(code).startswith(_JAX)


def is_authors_file(file: str, model_file: str) -> bool:
    """Test whether a file is by the model's author: not a library's, or in the same package as `model_file`."""
    if file.startswith(_JAX):
        return False
    package = _INSTALLED_PACKAGE.match(file)
    return not package or model_file.startswith(package[0])


def _called_name(equation: Equation) -> str:
    """Return the name of JAX's own jitted function that an equation calls, or "" if it calls none."""
    if equation.primitive.name == "jit" and is_from_jax(equation.params["jaxpr"]):
        return equation.params["name"]
    return ""


def is_roll(equation: Equation) -> bool:
    """Test whether an equation is `jnp.roll` of one array by a fixed shift. Its derivative, with two arrays, is not."""
    return _called_name(equation) == "_roll_static" and len(equation.invars) == len(equation.outvars) == 1


def is_indexing_call(equation: Equation) -> bool:
    """Test whether an equation calls one of JAX's indexing functions, such as `jnp.take`."""
    return _called_name(equation).startswith(_INDEXING_CALLS)


def is_arithmetic_call(equation: Equation) -> bool:
    """Test whether an equation calls a function of jax.numpy, such as cumsum, whose integers can overflow."""
    name = _called_name(equation)
    if not name or name.startswith(_BOUNDED_CALLS):
        return False
    return source_file(equation.params["jaxpr"]).startswith(_JAX_NUMPY)


class Caller(NamedTuple):
    """The call, from outside JAX, that made an equation."""

    code: CodeType
    offset: int  # of the call in that bytecode
    jax_files: list[str]  # the names of JAX's files that the call went through, innermost first

    @property
    def file(self) -> str:
        return self.code.co_filename

    @property
    def location(self) -> str:
        """The file and line of the call, for a message."""
        line = next(line for start, end, line in self.code.co_lines() if start <= self.offset < end)
        return f"{self.file}, line {line}"

    @property
    def is_plain_indexing(self) -> bool:
        """Whether the call is ordinary indexing: x[i], x.at[i], `jnp.take` or `lax.dynamic_slice`.

        False for JAX's other functions, such as bincount and nonzero, which drop what is out of range on purpose.
        """
        return bool(self.jax_files) and self.jax_files[-1] in _INDEXING_FILES and "lax_numpy.py" not in self.jax_files

    @property
    def keywords(self) -> tuple[str, ...]:
        """The names of the call's keyword arguments, which Python loads just before it.

        Traced code does not tell `x.at[i].set(y)` from the same with mode="drop", which is the default.
        """
        before = [
            instruction
            for instruction in dis.get_instructions(self.code)
            if instruction.offset <= self.offset and instruction.opname not in ("PRECALL", "CALL", "EXTENDED_ARG")
        ]
        if before[-1].opname == "KW_NAMES":  # Python 3.11 and 3.12
            return self.code.co_consts[before[-1].arg or 0]
        if before[-1].opname == "CALL_KW":  # Python 3.13
            return before[-2].argval
        return ()


def caller_of(equation: Equation) -> Caller | None:
    """Return the innermost call from outside JAX behind an equation, or None if JAX made the equation for itself."""
    traceback = equation.source_info.traceback
    if traceback is None:
        return None
    jax_files: list[str] = []
    for code, offset in zip(*traceback.raw_frames(), strict=True):
        if code.co_filename == individuals.__file__:  # a fault in `fill` belongs to the line that called it
            continue
        if not code.co_filename.startswith(_JAX):
            return Caller(code, offset, jax_files)
        if not code.co_filename.endswith("traceback_util.py"):
            jax_files.append(os.path.basename(code.co_filename))
    return None


@functools.cache
def synchronous_cpu() -> jax.Device | None:
    """Return a CPU device that computes on whichever thread calls it, so that threads use all the cores.

    JAX's own device queues its work, and more of them can be had only by a global setting made before JAX starts.
    None if this version of jaxlib has no such client.
    """
    try:
        from jaxlib import xla_client

        client: Any = xla_client.make_cpu_client(asynchronous=False)
        return client.devices()[0]
    except (ImportError, AttributeError, TypeError):
        return None


def is_registered_backend(name: str) -> bool:
    """Test whether a plug-in has registered a backend with JAX, whether or not the backend could then start."""
    from jax._src import xla_bridge

    return name in getattr(xla_bridge, "_backend_factories", [name])
