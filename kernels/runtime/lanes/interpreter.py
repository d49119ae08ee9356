"""An interpreter that evaluates one run's jaxpr for many runs, and merges equal operations.

A *rewrite* is a function, written for one run, that stands in for an operation. The rewrites of sorts, convolutions and
linear algebra are called *algorithms*. A *helper* is a function that the jaxpr calls, or a rewrite.
"""

from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax.extend.core import Literal, primitives

from sweep.kernels.draws import inversion
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jax_internals import is_roll, source_file
from sweep.kernels.runtime.jaxprs import Code, Equation
from sweep.kernels.runtime.trees import Tree
from sweep.kernels.slots import assign_slots_p

from . import broods, convolving, exp_log, expm1_log1p, linear, operations, powers, sorting
from .arrays import Rewrite, Value, varies
from .barriers import BarrierPlacer, reuse_thresholds
from .control import CONTROL, cond_under_vmap
from .rewrites import REDUCERS, REWRITES, is_quicker_on_gpu
from .scalars import Scalariser

_ELEMENTARY_FUNCTIONS: dict[str, dict[str, Rewrite]] = {  # by operation, and then by precision
    "exp": {"float32": exp_log.exp},
    "log": {"float32": exp_log.log},
    "expm1": {"float64": expm1_log1p.expm1},
    "log1p": {"float64": expm1_log1p.log1p},
}
# For these, XLA on a CPU takes one run at a time, or calls a library that does.
_IN_ANY_LAYOUT = {"sort": sorting.sort, "conv_general_dilated": convolving.convolution}  # even if the runs come first
_ALGORITHMS = {
    **_IN_ANY_LAYOUT,
    "lu": linear.lu,
    "triangular_solve": linear.triangular_solve,
    "custom_linear_solve": linear.linear_solve,
}
_SIMPLE_EXPONENTS = (-1, -0.5, 0, 0.5, 1, 2, 3)  # XLA makes products and roots of these
# Calls that are inlined, each with the option that holds its jaxpr. The second kind may hold a whole step.
_HELPER_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_CHECKPOINT_CALLS = {"checkpoint": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_JAX_PRIMITIVES = {primitive.name for name, primitive in vars(primitives).items() if name.endswith("_p")}
_SUPPORTED = {
    *_JAX_PRIMITIVES,
    *operations.RULES,
    "assign_slots",
    "draw",
    "optimization_barrier",
    "random_wrap",
    "random_unwrap",
    "tile",
}


def is_supported(code: Code) -> bool:
    """Test whether a jaxpr has only JAX's primitives and our own. A library's may rely on how `jax.vmap` works."""
    return all(equation.primitive.name in _SUPPORTED for equation in jaxprs.equations(code))


def _nested_equations(equation: Equation) -> list[Equation]:
    """List the equations inside a loop or branch that could be rewritten."""
    if equation.params.get("branches_platforms"):  # a branch for another device need not compile for this one
        return []
    return [nested for code in jaxprs.sub_jaxprs(equation).values() for nested in jaxprs.equations(code)]


def _operand_key(value: Value) -> Hashable:
    """Return a key for an operand: a literal's type and bytes, or any other value's id."""
    if isinstance(value, Literal):
        return value.aval, np.asarray(value.val).tobytes()
    return id(value)


def _operation_key(equation: Equation, inputs: list[Value]) -> Hashable:
    """Return a key that is equal for operations that give the same result."""
    if equation.effects:
        return object()
    key = (equation.primitive, *map(_operand_key, inputs), *equation.params.items())
    try:
        hash(key)
    except TypeError:  # some operations, such as a library's solver, have options that cannot be compared
        return object()
    return key


def _elementary_function(equation: Equation) -> Rewrite:
    """Return our version of an elementary function if it is quicker on a CPU, and otherwise None."""
    name = equation.primitive.name
    dtype = equation.outvars[0].aval.dtype
    if equation.params.get("accuracy"):
        return None
    if name != "pow":
        return _ELEMENTARY_FUNCTIONS[name].get(dtype.name)
    _, exponent = equation.invars
    if dtype not in powers.PRECISIONS or exponent.aval.dtype != dtype:
        return None
    if isinstance(exponent, Literal) and exponent.val in _SIMPLE_EXPONENTS:
        return None
    return powers.pow


class Interpreter:
    """Evaluates one run's jaxpr for many runs. `changing` are the values that differ from step to step."""

    def __init__(self, runs: int, cpu: bool, changing: list[Value]) -> None:
        self.runs = runs
        self.cpu = cpu
        self.barriers = BarrierPlacer(changing if cpu else [])
        self.scalariser = Scalariser(runs)
        self.in_sampler = False
        self.cache: dict[Hashable, list[Value]] = {}  # each operation's results, by its `_operation_key`
        self.keep_alive: list[Value] = []  # held so that Python cannot reuse their ids, by which values are known

    def run(self, code: Code, arguments: list[Value], is_helper: bool = False) -> list[Value]:
        """Evaluate a jaxpr for all runs, and return its results.

        A helper, such as a sampler, places its own barriers, so the arrays that it reuses get none here.
        """
        jaxpr = code.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*code.consts, *arguments], strict=True))
        reused = {} if is_helper else reuse_thresholds(jaxpr)

        def read(operands: list[jaxprs.Variable]) -> list[Value]:
            return [operand if isinstance(operand, Literal) else values[operand] for operand in operands]

        brood_shapes = broods.offspring_shapes(jaxpr) if self.cpu else set()
        for equation in jaxpr.eqns:
            if broods.is_brood_draw(equation, brood_shapes):
                results = self._run_rewrite(broods.poisson, equation, read(equation.invars))
            else:
                results = self._apply(equation, read(equation.invars))
            for variable, value in zip(equation.outvars, results, strict=True):
                if variable in reused:
                    value = self.barriers.materialise(value, reused[variable])
                values[variable] = value
        return read(jaxpr.outvars)

    def _call(self, code: Code, inputs: list[Value]) -> list[Value]:
        """Inline the call of a helper, and keep track of whether it is one of our samplers."""
        was_in_sampler = self.in_sampler
        self.in_sampler |= source_file(code) == inversion.__file__
        results = self.run(code, inputs, is_helper=True)
        self.in_sampler = was_in_sampler
        return results

    def _apply(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        """Evaluate one equation with its barriers, or reuse the results of an equal one."""
        name = "roll" if is_roll(equation) else equation.primitive.name
        if name in _HELPER_CALLS:
            return self._call(equation.params[_HELPER_CALLS[name]], inputs)
        if name in _CHECKPOINT_CALLS:
            return self.run(jaxprs.as_closed(equation.params[_CHECKPOINT_CALLS[name]]), inputs)
        key = _operation_key(equation, inputs)
        if key not in self.cache:
            operands = [self.barriers.guard_operand(equation, value) for value in inputs]
            results = self._compute(name, equation, operands)
            if not self.cpu:
                self.scalariser.record(equation, operands, results)
            self.keep_alive += [*inputs, *results]
            self.cache[key] = self.barriers.guard_results(name, operands, results)
        return self.cache[key]

    def _compute(self, name: str, equation: Equation, inputs: list[Value]) -> list[Value]:
        """Evaluate one primitive in the first way that applies.

        In order, these are: our algorithm, no batching if no input differs between runs, a loop's or branch's own rule,
        a reduction from separate elements, a rewrite, and the batching rule.
        """
        if algorithm := self._find_algorithm(name, equation, inputs):
            return self._run_rewrite(algorithm, equation, inputs)
        if not any(map(varies, inputs)):
            return self._compute_unbatched(name, equation, inputs)
        if name in CONTROL:
            return CONTROL[name](equation, inputs, self._run_nested, self.runs, self.cpu)
        if name in REDUCERS and (total := self.scalariser.reduce_to_scalar(equation, inputs[0])):
            return total
        if rewritten := self._find_rewrite(name, equation, inputs):
            return self._run_rewrite(rewritten, equation, inputs)
        if name == "roll":
            return self.run(equation.params["jaxpr"], inputs, is_helper=True)
        return operations.bind(equation, inputs, self.runs)

    def _compute_unbatched(self, name: str, equation: Equation, inputs: list[Value]) -> list[Value]:
        """Evaluate a primitive whose inputs have no run axis: all runs share them, or `jax.vmap` will add the axis."""
        if name not in CONTROL or not self._contains_algorithm(equation, inputs):
            return operations.bind(equation, inputs, self.runs)
        if name == "cond":
            return cond_under_vmap(equation, inputs, self._run_nested)
        return CONTROL[name](equation, inputs, self._run_nested, self.runs, self.cpu)

    def _contains_algorithm(self, equation: Equation, inputs: list[Value]) -> bool:
        """Test whether a loop or branch holds a sort or convolution that `_should_replace` would replace.

        Those two are rewritten even where `jax.vmap` puts the runs first. Births count too, since a branch that holds
        them is worth skipping.
        """
        within = _nested_equations(equation)
        if self.cpu and any(nested.primitive is assign_slots_p for nested in within):
            return True
        return any(
            nested.primitive.name in _IN_ANY_LAYOUT and self._should_replace(nested, inputs) for nested in within
        )

    def _should_replace(self, equation: Equation, inputs: list[Value]) -> bool:
        """Test whether to replace XLA's sort, convolution or linear algebra with ours, which is for a CPU only.

        What is the same at every step keeps XLA's own operation if that is safe, so that it is hoisted out of the loop.
        """
        return self.cpu and (any(map(self.barriers.changes, inputs)) or convolving.mixes_runs(equation))

    def _find_algorithm(self, name: str, equation: Equation, inputs: list[Value]) -> Rewrite:
        """Return our sort, convolution or linear algebra for an equation, or None to keep XLA's."""
        algorithms = _ALGORITHMS if any(map(varies, inputs)) else _IN_ANY_LAYOUT
        if name in algorithms and self._should_replace(equation, inputs):
            return algorithms[name](equation, inputs)
        return None

    def _run_rewrite(self, function: Callable[..., Tree], equation: Equation, inputs: list[Value]) -> list[Value]:
        """Trace a rewrite for one run, and evaluate it in place of the equation."""
        shapes = [jax.ShapeDtypeStruct(operand.aval.shape, operand.aval.dtype) for operand in equation.invars]
        return self.run(jax.make_jaxpr(function)(*shapes), inputs, is_helper=True)

    def _find_rewrite(self, name: str, equation: Equation, inputs: list[Value]) -> Rewrite:
        """Return our elementary function or small-array rewrite for an equation, or None to keep XLA's."""
        # A sampler keeps XLA's functions: a last bit can change a count, and a seed must keep giving the same draws.
        if name in (*_ELEMENTARY_FUNCTIONS, "pow") and self.cpu and not self.in_sampler:
            return _elementary_function(equation)
        if name in REWRITES and (self.cpu or is_quicker_on_gpu(equation)):
            return REWRITES[name](equation, inputs)
        return None

    def _run_nested(self, code: Code, steady: list[Value], changing: list[Value]) -> list[Value]:
        """Evaluate the body of a loop or branch in a new interpreter, since its values cannot be used outside it.

        A branch has no `changing` arguments, and then all its arguments are treated as changing.
        """
        return Interpreter(self.runs, self.cpu, changing or steady).run(code, [*steady, *changing])
