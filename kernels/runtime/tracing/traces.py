"""Tracing a model's functions. The engine runs only their traces, so what it runs is what it has identified."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from sweep.kernels.draws import Means, Rng
from sweep.kernels.model import Model
from sweep.kernels.runtime import jaxprs, lanes
from sweep.kernels.runtime.faults.detection import find_open_loops
from sweep.kernels.runtime.faults.taint import Mark, Marked, overall
from sweep.kernels.runtime.history_size import PastSize
from sweep.kernels.runtime.jax_internals import is_roll
from sweep.kernels.runtime.jaxprs import Code, Path
from sweep.kernels.runtime.statuses import CAUSE, Fault
from sweep.kernels.runtime.tracing_rng import draw_p
from sweep.kernels.runtime.trees import Tree

from .calls import file_of
from .evaluating import Evaluation, Liveness
from .identity import Identity, identify_rules
from .soundness import trace_soundly, warn_of_a_fixed_key
from .ties import find_ties

_SHORT_STEP = 60  # operations. Beside more, a copy of the state is cheap, and compiling them again is not.
_LONG_LAG = 8  # elements
_SKETCHING = ContextVar("sketching", default=False)


@contextlib.contextmanager
def sketching() -> Iterator[None]:
    """Within this, a trace gives zeros at once. That is enough to learn shapes, and which functions are needed."""
    token = _SKETCHING.set(True)
    try:
        yield
    finally:
        _SKETCHING.reset(token)


def is_sketching() -> bool:
    return _SKETCHING.get()


@dataclass(frozen=True)
class Trace:
    """One of a model's functions, as traced code that can be called in its place."""

    code: Code
    results: Tree  # their shapes and types
    identity: Identity
    watched: dict[Path, list[int]]  # the codes of the faults that each operation can have
    open_loops: set[Path]
    home: str  # the function's file

    @cached_property
    def seldom_exact(self) -> bool:
        """Whether to follow faults exactly only once one has happened.

        That compiles the code twice, but an index that marks whole arrays could otherwise take most of a step.
        """
        equations = self.code.jaxpr.eqns
        indexes = any(len(path) > 1 or equations[path[0]].primitive is not draw_p for path in self.watched)
        has_arrays = any(result.aval.size > 4 for result in self.code.jaxpr.outvars)
        # Under `jax.vmap` a branch is always computed, and a solver's loop or a callback would run twice.
        return indexes and has_arrays and lanes.is_known(self.code)

    def __call__(
        self, arguments: Tree, rng: Rng | Means | None = None, is_live: Liveness = True, is_one_sided: bool = False
    ) -> tuple[Tree, Mark]:
        """The results, and the code of a fault that reached them: 0 if none did, and None if none can."""
        if is_sketching():
            return jax.tree.map(lambda result: jax.lax.full(result.shape, 0, result.dtype), self.results), None
        given = [Marked(leaf) for leaf in jax.tree.leaves(arguments)]
        ties = find_ties(self.code) if is_one_sided else ()

        def evaluate(rng: Rng | Means | None, roughly: bool = False) -> list[Marked]:
            return Evaluation(self.watched, self.open_loops, rng, roughly, ties).run(self.code, given, is_live)

        if self.seldom_exact and isinstance(rng, Rng) and rng._cpu:
            same_draws = rng._fork()
            results = evaluate(rng, roughly=True)
            fault = suspected = overall(results)
            if suspected is not None:
                fault = jax.lax.cond(suspected > 0, lambda: overall(evaluate(same_draws)), lambda: suspected)
        else:
            results = evaluate(rng)
            fault = overall(results)
        shapes, layout = jax.tree.flatten(self.results)
        values = [jax.numpy.asarray(value, shape.dtype) for (value, _), shape in zip(results, shapes, strict=True)]
        return jax.tree.unflatten(layout, values), fault


def _largest(equations: Iterator[jaxprs.Equation]) -> int:
    """The bytes of their largest result."""
    results = [result.aval for equation in equations for result in equation.outvars]
    return max((result.size * result.dtype.itemsize for result in results), default=0)


def _shifts_an_argument(code: Code) -> bool:
    """Whether it rolls one, or takes most of one as a slice."""
    for equation in code.jaxpr.eqns:
        if not (is_roll(equation) or equation.primitive.name == "slice"):
            continue
        array = equation.invars[0]
        is_an_argument = any(array is argument for argument in code.jaxpr.invars)
        if is_an_argument and _LONG_LAG <= array.aval.size < 2 * equation.outvars[0].aval.size:
            return True
    return False


class TracedModel:
    """A model at one value of its structural parameters. Each function is traced when it is first needed."""

    def __init__(self, model: Model, structure: Mapping[str, Any], past_size: PastSize | None = None) -> None:
        self.model = model
        self.structure = dict(structure)
        # With delays. It is no part of the identity, since it changes no result.
        self.past_size = past_size or PastSize(model.solver.get("max_history", 0))
        self.faults: list[Fault] = []
        self._traces: dict[Any, Trace] = {}

    def identity(self, with_derivatives: bool) -> Identity:
        """Of the functions that have been needed so far."""
        named = [(role, trace) for role, _, trace in self.by_role]
        named.sort(key=lambda pair: (pair[0], str(pair[1].identity)))
        parts = [trace.identity for _, trace in named]
        if with_derivatives:
            parts += [rule for _, trace in named for rule in identify_rules(trace.code, trace.home)]
        model = self.model
        settings = model.dt, sorted(model.solver.items()), sorted(model.coords.items()), sorted(model.dims.items())
        return Identity.of_all(parts, ([role for role, _ in named], settings))

    @property
    def codes(self) -> list[Code]:
        return [trace.code for trace in self._traces.values()]

    @property
    def constants(self) -> list[np.ndarray]:
        """Every number and array that is written into the traces."""
        return [constant for code in self.codes for constant in jaxprs.constants(code)]

    @property
    def largest(self) -> int:
        """The bytes of the largest array that a run makes."""
        return _largest(equation for code in self.codes for equation in code.jaxpr.eqns)

    @property
    def largest_draw(self) -> int:
        return _largest(equation for code in self.codes for equation in code.jaxpr.eqns if equation.primitive is draw_p)

    @property
    def by_role(self) -> list[tuple[str, Any, Trace]]:
        """Each trace with its role, and the layout of its arguments."""
        return [(role, layout, trace) for (role, layout, *_), trace in self._traces.items()]

    def draws_in(self, role: str | None = None) -> bool:
        """By default, in any of the functions."""
        codes = [trace.code for own, _, trace in self.by_role if role in (own, None)]
        return any(equation.primitive is draw_p for code in codes for equation in code.jaxpr.eqns)

    def code_of(self, fault: Fault) -> int:
        """One number for a fault's status and its cause, which is what a run can carry on the device."""
        if fault not in self.faults:
            self.faults.append(fault)
        return fault.status + CAUSE * (1 + self.faults.index(fault))

    def cause(self, code: int) -> str:
        return self.faults[code // CAUSE - 1].cause

    @property
    def may_lack_derivatives(self) -> bool:
        """Whether it has a callback, or an operation whose derivative is a library's own."""
        names = {equation.primitive.name for code in self.codes for equation in jaxprs.equations(code)}
        return not all(map(lanes.is_known, self.codes)) or any(name.startswith("custom_vjp") for name in names)

    @property
    def shifts_an_array(self) -> bool:
        """Whether a short `step` moves an array's elements along, as one with a lag does."""
        steps = [trace.code for role, _, trace in self.by_role if role == "step"]
        return any(len(code.jaxpr.eqns) <= _SHORT_STEP and _shifts_an_argument(code) for code in steps)

    @property
    def has_open_loops(self) -> bool:
        return any(trace.open_loops for trace in self._traces.values())

    def trace(
        self, role: str, function: Callable[..., Any], apply: Callable[..., Any], arguments: Tree, ends_with_step: bool
    ) -> Trace:
        """`apply(rng, *arguments)` calls `function`, which has this role in the model.

        If it `ends_with_step`, the last argument is the number of a step.
        """
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x)), arguments)
        leaves, layout = jax.tree.flatten(shapes)
        key = (role, layout, *leaves)
        if key not in self._traces:
            found = trace_soundly(function, apply, shapes, ends_with_step)
            if role in ("init", "step"):
                warn_of_a_fixed_key(function, found.code, shapes)
            watched = {
                path: [self.code_of(fault._replace(cause=f"in `{role}`, {fault.cause}")) for fault in faults]
                for path, faults in found.faults.items()
            }
            home = file_of(function)
            open_loops = find_open_loops(found.code, home)
            self._traces[key] = Trace(found.code, found.results, found.identity, watched, open_loops, home)
        return self._traces[key]
