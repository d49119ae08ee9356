"""Whole numbers that pass the limits of their type. Arithmetic then wraps round, and a cast from a float sticks."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jax_internals import Caller, is_arithmetic_call
from sweep.kernels.runtime.jaxprs import Code, Equation, Path, Variable
from sweep.kernels.runtime.statuses import Fault, Status

from .ranges import Range, range_of

_STEPS = Range(0, 2**30)  # above the limit on a run's steps
_HASHING = ("xor", "shift_left", "shift_right_logical", "random_bits", "random_unwrap")
_HASH_MULTIPLIER = 2**14  # and above; the smallest in common use is 16,807 (Park & Miller 1988)
_SCATTERS = {"scatter-add": jax.lax.scatter_add, "scatter-sub": jax.lax.scatter_sub, "scatter-mul": jax.lax.scatter_mul}
_GROWING = (
    *("add", "sub", "neg", "mul", "square", "integer_pow", "shift_left", "convert_element_type"),
    *("reduce_sum", "reduce_prod", "cumsum", "cumprod", "dot_general", "conv_general_dilated", *_SCATTERS),
)


def _is_word(dtype: np.dtype) -> bool:
    """Whether a type is one that hashes and random generators are written in."""
    return dtype in (np.uint32, np.uint64)


def _hashes(code: Code) -> bool:
    """Whether a function mixes the bits of words, and so wraps them round on purpose."""
    for equation in jaxprs.equations(code):
        if not any(_is_word(result.aval.dtype) for result in equation.outvars):
            continue
        name = equation.primitive.name
        constants = [operand.val for operand in equation.invars if isinstance(operand, Literal)]
        if name in _HASHING or (name == "mul" and max(constants, default=0) >= _HASH_MULTIPLIER):
            return True
    return False


def _indexes_from_the_end(code: Code) -> set[Variable]:
    """The sums in `where(i < 0, i + length, i)`, which JAX writes for every index. They are used only if i < 0."""
    made_by = {result: equation for equation in code.jaxpr.eqns for result in equation.outvars}
    found = set()
    for equation in code.jaxpr.eqns:
        operands = jaxprs.variables(equation.invars)
        if equation.primitive.name != "select_n" or len(operands) != 3:
            continue
        test, index, moved = operands
        sources = [made_by.get(test), made_by.get(moved)]
        pattern = [source and (source.primitive.name, jaxprs.variables(source.invars)) for source in sources]
        if pattern == [("lt", [index]), ("add", [index])]:
            found.add(moved)
    return found


def _only_relabels_bits(equation: Equation) -> bool:
    """A signed number cast to a word of its own width, as JAX does with a seed."""
    if equation.primitive.name != "convert_element_type":
        return False
    before = equation.invars[0].aval.dtype
    after = equation.outvars[0].aval.dtype
    return jnp.issubdtype(before, jnp.integer) and _is_word(after) and before.itemsize == after.itemsize


class _Search:
    """Carries each whole number's range through the code, and notes the operations that may pass their type's."""

    def __init__(self, code: Code, home: str) -> None:
        self.home = home
        self.hashes = _hashes(code)
        self.found: list[tuple[Path, Caller]] = []

    def follow(self, code: Code, arguments: Sequence[Range], path: Path, outer: Caller | None) -> list[Range]:
        """The ranges of the code's results. Within one of JAX's own functions, `outer` is the author's call of it."""
        ranges = dict(zip(code.jaxpr.invars, arguments, strict=True))
        for variable, value in zip(code.jaxpr.constvars, code.consts, strict=True):
            ranges[variable] = Range.of_constant(value, variable.aval.dtype)
        harmless = _indexes_from_the_end(code)

        def read(operand: Variable) -> Range:
            dtype = operand.aval.dtype
            if isinstance(operand, Literal):
                return Range.of_constant(operand.val, dtype)
            return ranges[operand]

        for number, equation in enumerate(code.jaxpr.eqns):
            operands = [read(operand) for operand in equation.invars]
            here = (*path, number)
            if equation.primitive.name == "jit":
                results = self._call(equation, operands, here, outer)
            else:
                results = self._operation(equation, operands, here, outer, harmless)
            ranges.update(zip(equation.outvars, results, strict=True))
        return [read(result) for result in code.jaxpr.outvars]

    def _call(self, equation: Equation, operands: list[Range], path: Path, outer: Caller | None) -> list[Range]:
        caller = None
        if is_arithmetic_call(equation):
            caller = outer or jaxprs.authors_call(equation, self.home)
        return self.follow(equation.params["jaxpr"], operands, (*path, "jaxpr"), caller)

    def _operation(
        self, equation: Equation, operands: list[Range], path: Path, outer: Caller | None, harmless: set[Variable]
    ) -> list[Range]:
        if not equation.primitive.name.startswith("scatter"):  # whose inner code is only its `+` or `*`
            for label, called in jaxprs.inner(equation).items():
                self.follow(called, _whole_types(called.jaxpr.invars), (*path, label), None)
        allowed = _whole_types(equation.outvars)
        if len(allowed) != 1 or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer):
            return allowed
        exact = range_of(equation, operands)
        if exact is None:
            return allowed
        if exact.lies_within(allowed[0]):
            return [exact]
        caller = outer or jaxprs.authors_call(equation, self.home)
        if caller and equation.outvars[0] not in harmless and self._can_wrap_by_mistake(equation):
            self.found.append((path, caller))
        return allowed

    def _can_wrap_by_mistake(self, equation: Equation) -> bool:
        if equation.primitive.name not in _GROWING or _only_relabels_bits(equation):
            return False
        return not (self.hashes and _is_word(equation.outvars[0].aval.dtype))


def _whole_types(variables: Sequence[Variable]) -> list[Range]:
    return [Range.of_type(variable.aval.dtype) for variable in variables]


def find(code: Code, home: str, ends_with_step: bool) -> Iterator[tuple[Path, Fault]]:
    arguments = _whole_types(code.jaxpr.invars)
    if ends_with_step:
        arguments[-1] = _STEPS
    search = _Search(code, home)
    search.follow(code, arguments, (), None)
    for path, caller in search.found:
        cause = f"a whole number grew too large for its type at {caller.place}. Start it as a float, such as 5.0"
        yield path, Fault(Status.overflow, cause)


def _in_floats(equation: Equation, inputs: Sequence[jax.Array]) -> jax.Array:
    """The operation again, in numbers that are rounded but do not wrap."""
    name = equation.primitive.name
    floats = [jnp.asarray(value, float) for value in inputs]
    if name == "convert_element_type":
        return floats[0]
    if name == "shift_left":
        return floats[0] * 2 ** floats[1]
    if name in _SCATTERS:
        axes = equation.params["dimension_numbers"]
        mode = equation.params["mode"]
        return _SCATTERS[name](floats[0], inputs[1], floats[2], axes, mode=mode)
    own_types = {option: None for option in ("preferred_element_type", "out_dtype") if option in equation.params}
    (result,) = jaxprs.bind(equation, floats, **own_types)
    return result


def has_wrapped(equation: Equation, inputs: Sequence[jax.Array], result: jax.Array) -> jax.Array:
    limits = jnp.iinfo(result.dtype)
    if jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
        whole = jnp.trunc(inputs[0])
        return ~((whole >= float(limits.min)) & (whole < float(limits.max + 1)))  # which is true of NaN as well
    # Wrapping moves a result by a multiple of 2^bits, which is far more than the floats' rounding.
    return abs(_in_floats(equation, inputs) - result) > 2.0 ** (limits.bits - 1)
