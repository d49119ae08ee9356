"""Detecting integers that overflow their type. Arithmetic then wraps round, and a cast from a float saturates."""

from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jax_internals import Caller, is_arithmetic_call
from sweep.kernels.runtime.jaxprs import Code, Equation, Path, Variable
from sweep.kernels.runtime.statuses import Fault, Status

from .ranges import Range, result_range

_STEP_RANGE = Range(0, 2**30)  # above the limit on a run's steps
_HASHING = ("xor", "shift_left", "shift_right_logical", "random_bits", "random_unwrap")
_HASH_MULTIPLIER = 2**14  # and above; the smallest in common use is 16,807 (Park & Miller 1988)
_SCATTERS = {"scatter-add": jax.lax.scatter_add, "scatter-sub": jax.lax.scatter_sub, "scatter-mul": jax.lax.scatter_mul}
# The primitives whose integer results can overflow.
_CAN_OVERFLOW = (
    *("add", "sub", "neg", "mul", "square", "integer_pow", "shift_left", "convert_element_type"),
    *("reduce_sum", "reduce_prod", "cumsum", "cumprod", "dot_general", "conv_general_dilated", *_SCATTERS),
)


def _is_word(dtype: np.dtype) -> bool:
    """Test whether a dtype is uint32 or uint64, in which hashes and random generators are written."""
    return dtype in (np.uint32, np.uint64)


def _does_hashing(code: Code) -> bool:
    """Test whether a function mixes the bits of unsigned words, and so wraps them round on purpose."""
    for equation in jaxprs.equations(code):
        if not any(_is_word(result.aval.dtype) for result in equation.outvars):
            continue
        name = equation.primitive.name
        constants = [operand.val for operand in equation.invars if isinstance(operand, Literal)]
        if name in _HASHING or (name == "mul" and max(constants, default=0) >= _HASH_MULTIPLIER):
            return True
    return False


def _negative_index_sums(code: Code) -> set[Variable]:
    """Find the sums in `where(i < 0, i + length, i)`, which JAX writes for every index. They are used only if i < 0."""
    producers = {result: equation for equation in code.jaxpr.eqns for result in equation.outvars}
    sums = set()
    for equation in code.jaxpr.eqns:
        operands = jaxprs.variables(equation.invars)
        if equation.primitive.name != "select_n" or len(operands) != 3:
            continue
        test, index, shifted = operands
        sources = [producers.get(test), producers.get(shifted)]
        pattern = [source and (source.primitive.name, jaxprs.variables(source.invars)) for source in sources]
        if pattern == [("lt", [index]), ("add", [index])]:
            sums.add(shifted)
    return sums


def _is_unsigned_cast(equation: Equation) -> bool:
    """Test whether an equation casts an integer to an unsigned word of the same width, as JAX does with a seed."""
    if equation.primitive.name != "convert_element_type":
        return False
    before = equation.invars[0].aval.dtype
    after = equation.outvars[0].aval.dtype
    return jnp.issubdtype(before, jnp.integer) and _is_word(after) and before.itemsize == after.itemsize


class _RangeAnalysis:
    """An interval analysis of a jaxpr's integers. It lists in `at_risk` the author's operations that may overflow."""

    def __init__(self, code: Code, model_file: str) -> None:
        self.model_file = model_file
        self.does_hashing = _does_hashing(code)
        self.at_risk: list[tuple[Path, Caller]] = []

    def propagate(self, code: Code, arguments: Sequence[Range], path: Path, outer_caller: Caller | None) -> list[Range]:
        """Return the ranges of a jaxpr's results, from those of its arguments.

        Within one of JAX's own functions, `outer_caller` is the author's call of that function.
        """
        ranges = dict(zip(code.jaxpr.invars, arguments, strict=True))
        for variable, value in zip(code.jaxpr.constvars, code.consts, strict=True):
            ranges[variable] = Range.from_constant(value, variable.aval.dtype)
        harmless = _negative_index_sums(code)

        def read(operand: Variable) -> Range:
            dtype = operand.aval.dtype
            if isinstance(operand, Literal):
                return Range.from_constant(operand.val, dtype)
            return ranges[operand]

        for number, equation in enumerate(code.jaxpr.eqns):
            operands = [read(operand) for operand in equation.invars]
            here = (*path, number)
            if equation.primitive.name == "jit":
                results = self._propagate_call(equation, operands, here, outer_caller)
            else:
                results = self._propagate_primitive(equation, operands, here, outer_caller, harmless)
            ranges.update(zip(equation.outvars, results, strict=True))
        return [read(result) for result in code.jaxpr.outvars]

    def _propagate_call(
        self, equation: Equation, operands: list[Range], path: Path, outer_caller: Caller | None
    ) -> list[Range]:
        """Propagate ranges through the call of a jitted function."""
        caller = None
        if is_arithmetic_call(equation):
            caller = outer_caller or jaxprs.authors_call_site(equation, self.model_file)
        return self.propagate(equation.params["jaxpr"], operands, (*path, "jaxpr"), caller)

    def _propagate_primitive(
        self,
        equation: Equation,
        operands: list[Range],
        path: Path,
        outer_caller: Caller | None,
        harmless: set[Variable],
    ) -> list[Range]:
        """Return the ranges of one primitive's results, and list the primitive in `at_risk` if it may overflow.

        One whose result is among the `harmless` variables is never listed.
        """
        if not equation.primitive.name.startswith("scatter"):  # a scatter's sub-jaxpr is only its `+` or `*`
            for label, called in jaxprs.sub_jaxprs(equation).items():
                self.propagate(called, _dtype_ranges(called.jaxpr.invars), (*path, label), None)
        allowed = _dtype_ranges(equation.outvars)
        if len(allowed) != 1 or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer):
            return allowed
        exact = result_range(equation, operands)
        if exact is None:
            return allowed
        if exact.lies_within(allowed[0]):
            return [exact]
        caller = outer_caller or jaxprs.authors_call_site(equation, self.model_file)
        if caller and equation.outvars[0] not in harmless and self._can_wrap_by_mistake(equation):
            self.at_risk.append((path, caller))
        return allowed

    def _can_wrap_by_mistake(self, equation: Equation) -> bool:
        """Test whether an operation can overflow, other than on purpose in a hash or a cast to an unsigned word."""
        if equation.primitive.name not in _CAN_OVERFLOW or _is_unsigned_cast(equation):
            return False
        return not (self.does_hashing and _is_word(equation.outvars[0].aval.dtype))


def _dtype_ranges(variables: Sequence[Variable]) -> list[Range]:
    """Return the full range of each variable's dtype."""
    return [Range.from_dtype(variable.aval.dtype) for variable in variables]


def find(code: Code, model_file: str, ends_with_step: bool) -> Iterator[tuple[Path, Fault]]:
    """Yield the path and the possible fault of each of the author's integer operations that may overflow."""
    arguments = _dtype_ranges(code.jaxpr.invars)
    if ends_with_step:
        arguments[-1] = _STEP_RANGE
    analysis = _RangeAnalysis(code, model_file)
    analysis.propagate(code, arguments, (), None)
    for path, caller in analysis.at_risk:
        cause = f"a whole number grew too large for its type at {caller.location}. Start it as a float, such as 5.0"
        yield path, Fault(Status.overflow, cause)


def _recompute_in_floats(equation: Equation, inputs: Sequence[jax.Array]) -> jax.Array:
    """Repeat an integer operation in floats, which round but do not wrap."""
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
    default_dtypes = {option: None for option in ("preferred_element_type", "out_dtype") if option in equation.params}
    (result,) = jaxprs.bind(equation, floats, **default_dtypes)
    return result


def has_wrapped(equation: Equation, inputs: Sequence[jax.Array], result: jax.Array) -> jax.Array:
    """Return a mask of the elements of an operation's integer result that overflowed."""
    limits = jnp.iinfo(result.dtype)
    if jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
        truncated = jnp.trunc(inputs[0])
        fits = (truncated >= float(limits.min)) & (truncated < float(limits.max + 1))
        return ~fits  # NaN does not fit either
    # Wrapping moves a result by a multiple of 2^bits, which is far more than the floats' rounding.
    return abs(_recompute_in_floats(equation, inputs) - result) > 2.0 ** (limits.bits - 1)
