"""Replaying one run's code for many, with equal operations merged."""

from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax.extend.core import Literal, primitives

from sweep.kernels.draws import inversion
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jax_internals import is_roll, source_file
from sweep.kernels.runtime.jaxprs import Code, Equation
from sweep.kernels.runtime.trees import Tree

from . import convolving, exp_log, expm1_log1p, linear, operations, powers, sorting
from .arrays import Rewrite, Value, varies
from .barriers import Fences, reuse
from .control import CONTROL, branch_under_vmap
from .rewrites import REDUCERS, REWRITES, helps_a_gpu
from .scalars import Scalars

_OWN: dict[str, dict[str, Rewrite]] = {  # by operation, and then by precision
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
# Each with the option that holds its code.
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_WHOLE_STEPS = {"checkpoint": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
_JAXS_OWN = {primitive.name for name, primitive in vars(primitives).items() if name.endswith("_p")}
_KNOWN = {*_JAXS_OWN, *operations.RULES, "draw", "optimization_barrier", "random_wrap", "random_unwrap", "tile"}


def is_known(code: Code) -> bool:
    """Whether code has only JAX's own operations. A library's may count on the ways of `jax.vmap`."""
    return all(equation.primitive.name in _KNOWN for equation in jaxprs.equations(code))


def _within(equation: Equation) -> list[Equation]:
    """The operations of a loop or branch that could be rewritten."""
    if equation.params.get("branches_platforms"):  # a branch for another device need not compile for this one
        return []
    return [inner for code in jaxprs.inner(equation).values() for inner in jaxprs.equations(code)]


def _identity_of(value: Value) -> Hashable:
    if isinstance(value, Literal):
        return value.aval, np.asarray(value.val).tobytes()
    return id(value)


def _key(equation: Equation, inputs: list[Value]) -> Hashable:
    """Equal for operations that give the same result."""
    if equation.effects:
        return object()
    key = (equation.primitive, *map(_identity_of, inputs), *equation.params.items())
    try:
        hash(key)
    except TypeError:  # some operations, such as a library's solver, have options that cannot be compared
        return object()
    return key


def _our_own(equation: Equation) -> Rewrite:
    """Our version of an elementary function, if we have one that is quicker on a CPU."""
    name = equation.primitive.name
    dtype = equation.outvars[0].aval.dtype
    if equation.params.get("accuracy"):
        return None
    if name != "pow":
        return _OWN[name].get(dtype.name)
    _, exponent = equation.invars
    if dtype not in powers.PRECISIONS or exponent.aval.dtype != dtype:
        return None
    if isinstance(exponent, Literal) and exponent.val in _SIMPLE_EXPONENTS:
        return None
    return powers.pow


class Interpreter:
    """Carries out traced code for many runs. `changing` are the values that differ from step to step."""

    def __init__(self, runs: int, cpu: bool, changing: list[Value]) -> None:
        self.runs = runs
        self.cpu = cpu
        self.fences = Fences(changing if cpu else [])
        self.scalars = Scalars(runs)
        self.in_sampler = False
        self.done: dict[Hashable, list[Value]] = {}  # each operation's results, by its key
        self.alive: list[Value] = []  # values are known by their ids, which Python would reuse if they were freed

    def run(self, code: Code, arguments: list[Value], is_helper: bool = False) -> list[Value]:
        """A helper, such as a sampler, has set its own fences."""
        jaxpr = code.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*code.consts, *arguments], strict=True))
        reused = {} if is_helper else reuse(jaxpr)

        def read(operands: list[jaxprs.Variable]) -> list[Value]:
            return [operand if isinstance(operand, Literal) else values[operand] for operand in operands]

        for equation in jaxpr.eqns:
            results = self._apply(equation, read(equation.invars))
            for variable, value in zip(equation.outvars, results, strict=True):
                if variable in reused:
                    value = self.fences.keep(value, reused[variable])
                values[variable] = value
        return read(jaxpr.outvars)

    def _call(self, code: Code, inputs: list[Value]) -> list[Value]:
        was_in_sampler = self.in_sampler
        self.in_sampler |= source_file(code) == inversion.__file__
        results = self.run(code, inputs, is_helper=True)
        self.in_sampler = was_in_sampler
        return results

    def _apply(self, equation: Equation, inputs: list[Value]) -> list[Value]:
        name = "roll" if is_roll(equation) else equation.primitive.name
        if name in _CALLS:
            return self._call(equation.params[_CALLS[name]], inputs)
        if name in _WHOLE_STEPS:
            return self.run(jaxprs.closed(equation.params[_WHOLE_STEPS[name]]), inputs)
        key = _key(equation, inputs)
        if key not in self.done:
            operands = [self.fences.before(equation, value) for value in inputs]
            results = self._compute(name, equation, operands)
            if not self.cpu:
                self.scalars.note(equation, operands, results)
            self.alive += [*inputs, *results]
            self.done[key] = self.fences.after(name, operands, results)
        return self.done[key]

    def _compute(self, name: str, equation: Equation, inputs: list[Value]) -> list[Value]:
        if algorithm := self._algorithm(name, equation, inputs):
            return self._run_instead(algorithm, equation, inputs)
        if not any(map(varies, inputs)):
            return self._without_lanes(name, equation, inputs)
        if name in CONTROL:
            return CONTROL[name](equation, inputs, self._run_within, self.runs, self.cpu)
        if name in REDUCERS and (total := self.scalars.total(equation, inputs[0])):
            return total
        if rewritten := self._rewritten(name, equation, inputs):
            return self._run_instead(rewritten, equation, inputs)
        if name == "roll":
            return self.run(equation.params["jaxpr"], inputs, is_helper=True)
        return operations.bind(equation, inputs, self.runs)

    def _without_lanes(self, name: str, equation: Equation, inputs: list[Value]) -> list[Value]:
        """An operation on what all runs share, or on one run's values under `jax.vmap`."""
        if name not in CONTROL or not self._holds_an_algorithm(equation, inputs):
            return operations.bind(equation, inputs, self.runs)
        if name == "cond":
            return branch_under_vmap(equation, inputs, self._run_within)
        return CONTROL[name](equation, inputs, self._run_within, self.runs, self.cpu)

    def _holds_an_algorithm(self, equation: Equation, inputs: list[Value]) -> bool:
        """Whether a loop or branch has an operation that is rewritten even if the runs come first."""
        within = _within(equation)
        return any(inner.primitive.name in _IN_ANY_LAYOUT and self._is_rewritten(inner, inputs) for inner in within)

    def _is_rewritten(self, equation: Equation, inputs: list[Value]) -> bool:
        """What is the same at every step keeps XLA's own operation if that is safe, to be lifted out of the loop."""
        return self.cpu and (any(map(self.fences.changes, inputs)) or convolving.mixes_runs(equation))

    def _algorithm(self, name: str, equation: Equation, inputs: list[Value]) -> Rewrite:
        algorithms = _ALGORITHMS if any(map(varies, inputs)) else _IN_ANY_LAYOUT
        return (
            algorithms[name](equation, inputs) if name in algorithms and self._is_rewritten(equation, inputs) else None
        )

    def _run_instead(self, function: Callable[..., Tree], equation: Equation, inputs: list[Value]) -> list[Value]:
        shapes = [jax.ShapeDtypeStruct(operand.aval.shape, operand.aval.dtype) for operand in equation.invars]
        return self.run(jax.make_jaxpr(function)(*shapes), inputs, is_helper=True)

    def _rewritten(self, name: str, equation: Equation, inputs: list[Value]) -> Rewrite:
        # A sampler keeps XLA's own: a last bit can tip a count, and a seed must keep giving the same draws.
        if name in (*_OWN, "pow") and self.cpu and not self.in_sampler:
            return _our_own(equation)
        if name in REWRITES and (self.cpu or helps_a_gpu(equation)):
            return REWRITES[name](equation, inputs)
        return None

    def _run_within(self, code: Code, steady: list[Value], changing: list[Value]) -> list[Value]:
        """What is made inside a loop or branch cannot be used outside it, so that has an interpreter of its own."""
        return Interpreter(self.runs, self.cpu, changing or steady).run(code, [*steady, *changing])
