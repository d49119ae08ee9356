"""Replaying one run's code for many, with equal operations merged."""

import contextlib
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, primitives

from sweep.kernels.draws import quantiles
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.jax_internals import is_roll, source_file

from . import elementary, operations
from .control import CONTROL
from .fences import Fences, reuse
from .rewrites import REDUCERS, REWRITES, Rewrite, helps_a_gpu
from .scalars import Scalars
from .values import varies

_OWN = {"exp": elementary.exp, "log": elementary.log}
_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
_JAXS_OWN = {each.name for name, each in vars(primitives).items() if name.endswith("_p")}
_KNOWN = {*_JAXS_OWN, *operations.RULES, "draw", "optimization_barrier", "random_wrap", "random_unwrap", "tile"}


def is_known(code: Any) -> bool:
    """Whether code has only JAX's own operations. A library's may count on the ways of `jax.vmap`."""
    return all(equation.primitive.name in _KNOWN for equation in jaxprs.equations(code))


def _key(equation: Any, inputs: list[Any]) -> Any:
    """Equal for operations that give the same result."""
    operands = [(x.aval, np.asarray(x.val).tobytes()) if isinstance(x, Literal) else id(x) for x in inputs]
    key = (equation.primitive, *operands, *equation.params.items())
    with contextlib.suppress(TypeError):  # some operations, such as a solver's, have options that cannot be compared
        if not equation.effects and hash(key) is not None:
            return key
    return object()


class Interpreter:
    def __init__(self, runs: int, cpu: bool, changing: list[Any]) -> None:
        self.runs, self.cpu, self.fences = runs, cpu, Fences(changing if cpu else [])
        self.scalars, self.in_sampler = Scalars(runs), False
        self.known: dict[Any, tuple[list[Any], list[Any]]] = {}

    def run(self, code: Any, arguments: list[Any], is_helper: bool = False) -> list[Any]:
        """A helper, such as a sampler, has set its own fences."""
        jaxpr = code.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*code.consts, *arguments], strict=True))
        reused = {} if is_helper else reuse(jaxpr)

        def read(variables: Any) -> list[Any]:
            return [each if isinstance(each, Literal) else values[each] for each in variables]

        for equation in jaxpr.eqns:
            for variable, value in zip(equation.outvars, self._apply(equation, read(equation.invars)), strict=True):
                values[variable] = self.fences.keep(value, reused[variable]) if variable in reused else value
        return read(jaxpr.outvars)

    def _apply(self, equation: Any, inputs: list[Any]) -> list[Any]:
        name = "roll" if is_roll(equation) else equation.primitive.name
        if name in _CALLS:
            code, outer = equation.params[_CALLS[name]], self.in_sampler
            self.in_sampler |= source_file(code) == quantiles.__file__
            results, self.in_sampler = self.run(code, inputs, is_helper=True), outer
            return results
        key = _key(equation, inputs)
        if key not in self.known:
            operands = [self.fences.before(equation, each) for each in inputs]
            results = self._compute(name, equation, operands)
            if not self.cpu:
                self.scalars.note(equation, operands, results)
            # Holding the values keeps their ids from being reused.
            self.known[key] = [*inputs, *results], self.fences.after(name, operands, results)
        return self.known[key][1]

    def _compute(self, name: str, equation: Any, inputs: list[Any]) -> list[Any]:
        if any(map(varies, inputs)):
            if name in CONTROL:
                return CONTROL[name](equation, inputs, self._run_within, self.runs, self.cpu)
            if name in REDUCERS and (total := self.scalars.total(equation, inputs[0])):
                return total
            if rewritten := self._rewritten(name, equation, inputs):
                shapes = [jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.invars]
                return self.run(jax.make_jaxpr(rewritten)(*shapes), inputs, is_helper=True)
            if name == "roll":
                return self.run(equation.params["jaxpr"], inputs, is_helper=True)
        return operations.bind(equation, inputs, self.runs)

    def _rewritten(self, name: str, equation: Any, inputs: list[Any]) -> Rewrite:
        if name in _OWN and self.cpu and equation.outvars[0].aval.dtype == np.float32:
            # Counts are made with XLA's own, as they always were, since a last bit can tip a draw.
            return None if self.in_sampler or equation.params.get("accuracy") else _OWN[name]
        return REWRITES[name](equation, inputs) if name in REWRITES and (self.cpu or helps_a_gpu(equation)) else None

    def _run_within(self, code: Any, steady: list[Any], changing: list[Any]) -> list[Any]:
        """What is made inside a loop or branch cannot be used outside it, so that has an interpreter of its own."""
        return Interpreter(self.runs, self.cpu, changing or steady).run(code, [*steady, *changing])
