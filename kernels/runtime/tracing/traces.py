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
from sweep.kernels.errors import SweepError
from sweep.kernels.model import Model
from sweep.kernels.runtime import jaxprs, lanes
from sweep.kernels.runtime.faults import slots
from sweep.kernels.runtime.faults.detection import find_while_loops
from sweep.kernels.runtime.faults.taint import Taint, Tainted, overall_taint
from sweep.kernels.runtime.history_size import HistorySize
from sweep.kernels.runtime.jax_internals import is_roll
from sweep.kernels.runtime.jaxprs import Code, Path
from sweep.kernels.runtime.statuses import CAUSE_STRIDE, Fault
from sweep.kernels.runtime.tracing_rng import draw_p
from sweep.kernels.runtime.trees import Tree

from .calls import file_of
from .evaluating import Evaluation, Liveness
from .identity import Identity, identify_rules
from .soundness import trace_soundly, warn_of_a_fixed_key
from .ties import find_ties

STATISTIC_ROLE = "statistic "  # followed by its name

_MAX_SHORT_STEP = 60  # operations. In a longer step, copying the state is cheap beside compiling the step twice.
_MIN_LONG_LAG = 8  # elements, from which the copy of a shifted array matters
_SHAPE_ONLY = ContextVar("shape_only", default=False)


@contextlib.contextmanager
def shape_only_tracing() -> Iterator[None]:
    """Make every `Trace` return zeros at once, within this context.

    Such a shape-only trace is enough to learn shapes, and which of the model's functions are needed.
    """
    token = _SHAPE_ONLY.set(True)
    try:
        yield
    finally:
        _SHAPE_ONLY.reset(token)


def is_shape_only() -> bool:
    """Test whether the caller is within a shape-only trace."""
    return _SHAPE_ONLY.get()


@dataclass(frozen=True)
class Trace:
    """One of a model's functions, as a jaxpr that can be called in its place."""

    code: Code
    results: Tree  # the shapes and dtypes of the function's results
    identity: Identity
    watched: dict[Path, list[int]]  # the codes of the faults that each operation can have
    while_loops: set[Path]  # the author's, which are skipped where their results are not wanted
    model_file: str  # the function's file

    @cached_property
    def defers_exact_taints(self) -> bool:
        """Whether to track faults conservatively, and exactly only once one has happened.

        That compiles the code twice, but an index that taints whole arrays could otherwise take most of a step.
        """
        equations = self.code.jaxpr.eqns
        has_other_than_draws = any(len(path) > 1 or equations[path[0]].primitive is not draw_p for path in self.watched)
        has_arrays = any(result.aval.size > 4 for result in self.code.jaxpr.outvars)
        # Under `jax.vmap` a branch is always computed, and a solver's loop or a callback would run twice.
        return has_other_than_draws and has_arrays and lanes.is_supported(self.code)

    @cached_property
    def _checked_code(self) -> Code:
        """The jaxpr, with further results whose faults always count."""
        return slots.with_assignments(self.code)

    def __call__(
        self, arguments: Tree, rng: Rng | Means | None = None, is_live: Liveness = True, is_one_sided: bool = False
    ) -> tuple[Tree, Taint]:
        """Evaluate the function, and return its results and the code of a fault that reached them.

        The code is 0 if no fault did, and None if none can. The author's while loops run only where `is_live`. If
        `is_one_sided`, maxima and minima have one-sided derivatives at ties.
        """
        if is_shape_only():
            return jax.tree.map(lambda result: jax.lax.full(result.shape, 0, result.dtype), self.results), None
        given = [Tainted(leaf) for leaf in jax.tree.leaves(arguments)]
        ties = find_ties(self.code) if is_one_sided else ()

        def evaluate(rng: Rng | Means | None, is_conservative: bool = False) -> list[Tainted]:
            evaluation = Evaluation(self.watched, self.while_loops, rng, is_conservative, ties)
            return evaluation.run(self._checked_code, given, is_live)

        if self.defers_exact_taints and isinstance(rng, Rng) and rng._cpu:
            same_draws = rng._fork()
            results = evaluate(rng, is_conservative=True)
            fault = suspected = overall_taint(results)
            if suspected is not None:
                fault = jax.lax.cond(suspected > 0, lambda: overall_taint(evaluate(same_draws)), lambda: suspected)
        else:
            results = evaluate(rng)
            fault = overall_taint(results)
        shapes, treedef = jax.tree.flatten(self.results)
        values = [jax.numpy.asarray(value, shape.dtype) for (value, _), shape in zip(results, shapes, strict=False)]
        return jax.tree.unflatten(treedef, values), fault


def _largest_result_bytes(equations: Iterator[jaxprs.Equation]) -> int:
    """Return the size in bytes of the largest result of any of these equations."""
    results = [result.aval for equation in equations for result in equation.outvars]
    return max((result.size * result.dtype.itemsize for result in results), default=0)


def _shifts_an_argument(code: Code) -> bool:
    """Test whether a jaxpr rolls a long argument, or takes most of one as a slice."""
    for equation in code.jaxpr.eqns:
        if not (is_roll(equation) or equation.primitive.name == "slice"):
            continue
        array = equation.invars[0]
        is_an_argument = any(array is argument for argument in code.jaxpr.invars)
        if is_an_argument and _MIN_LONG_LAG <= array.aval.size < 2 * equation.outvars[0].aval.size:
            return True
    return False


def _axes_in_use(model: Model, roles: list[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a model's `coords` and `dims`, less those that serve only statistics which are not among `roles`."""
    unused = {name for name in model.statistics if STATISTIC_ROLE + name not in roles and name not in model.params}
    dims = {name: axes for name, axes in model.dims.items() if name not in unused}
    unused_axes = set().union(*model.dims.values()) - set().union(*dims.values())
    return {axis: labels for axis, labels in model.coords.items() if axis not in unused_axes}, dims


class TracedModel:
    """A model at one value of its structural parameters. Each function is traced when it is first needed."""

    def __init__(self, model: Model, structure: Mapping[str, Any], history_size: HistorySize | None = None) -> None:
        self.model = model
        self.structure = dict(structure)
        # Used only with delays. It is no part of the identity, since it changes no result.
        self.history_size = history_size or HistorySize(model.solver.get("max_history", 0))
        self.faults: list[Fault] = []
        self._traces: dict[Any, Trace] = {}

    def identity(self, with_derivatives: bool) -> Identity:
        """Return the identity of the functions traced so far and of the model's settings.

        The author's custom derivative rules count only `with_derivatives`.
        """
        named = [(role, trace) for role, _, trace in self.by_role]
        named.sort(key=lambda pair: (pair[0], str(pair[1].identity)))
        parts = [trace.identity for _, trace in named]
        if with_derivatives:
            parts += [rule for _, trace in named for rule in identify_rules(trace.code, trace.model_file)]
        model = self.model
        roles = [role for role, _ in named]
        coords, dims = _axes_in_use(model, roles)
        settings = model.dt, sorted(model.solver.items()), sorted(coords.items()), sorted(dims.items())
        return Identity.combine(parts, (roles, settings))

    @property
    def codes(self) -> list[Code]:
        """The jaxprs of the functions traced so far."""
        return [trace.code for trace in self._traces.values()]

    def _codes_of(self, statistics: bool) -> list[Code]:
        """The jaxprs of the statistics, which see a whole run, or else those of all the other functions."""
        return [trace.code for role, _, trace in self.by_role if role.startswith(STATISTIC_ROLE) == statistics]

    @property
    def constants(self) -> list[np.ndarray]:
        """Every number and array that is written into the traces, other than those of statistics."""
        return [constant for code in self._codes_of(statistics=False) for constant in jaxprs.constants(code)]

    @property
    def largest_array_bytes(self) -> int:
        """The size in bytes of the largest array that the model's functions make for one run.

        Arrays that exist only within a jitted helper, a loop, a branch or a statistic are not counted.
        """
        codes = self._codes_of(statistics=False)
        return _largest_result_bytes(equation for code in codes for equation in code.jaxpr.eqns)

    @property
    def largest_statistic_bytes(self) -> int:
        """The size in bytes of the largest array that a statistic makes for one run."""
        codes = self._codes_of(statistics=True)
        return _largest_result_bytes(equation for code in codes for equation in jaxprs.equations(code))

    @property
    def largest_draw_bytes(self) -> int:
        """The size in bytes of the largest array that one run draws."""
        draws = (equation for code in self.codes for equation in code.jaxpr.eqns if equation.primitive is draw_p)
        return _largest_result_bytes(draws)

    @property
    def by_role(self) -> list[tuple[str, jax.tree_util.PyTreeDef, Trace]]:
        """Each trace, as its role, the tree structure of its arguments, and the trace itself."""
        return [(role, treedef, trace) for (role, treedef, *_), trace in self._traces.items()]

    def draws_in(self, role: str | None = None) -> bool:
        """Test whether the function with this role makes a random draw. By default, whether any function does."""
        codes = [trace.code for trace_role, _, trace in self.by_role if role in (trace_role, None)]
        return any(equation.primitive is draw_p for code in codes for equation in code.jaxpr.eqns)

    def code_of(self, fault: Fault) -> int:
        """Register a fault, and return the integer that stands for its status and its cause on the device."""
        if fault not in self.faults:
            self.faults.append(fault)
        return fault.status + CAUSE_STRIDE * (1 + self.faults.index(fault))

    def cause(self, code: int) -> str:
        """Return the description of the fault that has this code."""
        return self.faults[code // CAUSE_STRIDE - 1].cause

    @property
    def has_individuals(self) -> bool:
        """Whether any function traced so far puts individuals into slots."""
        return any(map(slots.has_slots, self.codes))

    def refuse_individuals(self, observer: str) -> None:
        """Raise an error if the model has individuals, since a tangent would miss all their births and deaths."""
        if self.has_individuals:
            raise SweepError(
                f"`{observer}` follows an infinitely rare population, which cannot pass through sweep.births or "
                "sweep.arrivals. Start runs with a few individuals, and observe how their mean number grows."
            )

    def refuse_skeleton_of_individuals(self, question: str, advice: str) -> None:
        """Raise an error if the model has individuals, since no mean of a draw says who is born or dies."""
        if self.has_individuals:
            raise SweepError(
                f"{question} needs a deterministic skeleton, and a model that calls sweep.births or sweep.arrivals has "
                f"none. {advice}"
            )

    @property
    def shortage_codes(self) -> list[int]:
        """The codes of the faults that no particle of a filter may have. Only a model of individuals has any.

        Too few slots, or a pick from nobody, befalls only some particles, and those might have explained the counts.
        """
        watched = [codes for trace in self._traces.values() for codes in trace.watched.values()]
        return [code for codes in watched for code in codes] if self.has_individuals else []

    @property
    def may_lack_derivatives(self) -> bool:
        """Whether the model has a callback, a library's primitive or a `custom_vjp`, which may lack a forward rule."""
        names = {equation.primitive.name for code in self.codes for equation in jaxprs.equations(code)}
        return not all(map(lanes.is_supported, self.codes)) or any(name.startswith("custom_vjp") for name in names)

    @property
    def shifts_an_array(self) -> bool:
        """Whether `step` has few operations and moves a long array's elements along, as one with a lag does."""
        steps = [trace.code for role, _, trace in self.by_role if role == "step"]
        return any(len(code.jaxpr.eqns) <= _MAX_SHORT_STEP and _shifts_an_argument(code) for code in steps)

    @property
    def has_while_loops(self) -> bool:
        """Whether the model's author wrote a while loop, which might never end for a run that has failed."""
        return any(trace.while_loops for trace in self._traces.values())

    def trace(
        self,
        role: str,
        function: Callable[..., object],
        apply: Callable[..., Tree],
        arguments: Tree,
        ends_with_step: bool,
    ) -> Trace:
        """Return the trace of a function for arguments of these shapes, tracing it if this is the first call.

        `apply(rng, *arguments)` calls `function`, which has this role in the model. If it `ends_with_step`, the last
        argument is the number of a step. Tracing registers the function's possible faults, and may warn of a fixed
        random key.
        """
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(np.shape(x), jax.numpy.result_type(x)), arguments)
        leaves, treedef = jax.tree.flatten(shapes)
        key = (role, treedef, *leaves)
        if key not in self._traces:
            attempt = trace_soundly(function, apply, shapes, ends_with_step)
            if role in ("init", "step"):
                warn_of_a_fixed_key(function, attempt.code, shapes)
            place = role.removesuffix(", counted as None")  # a transition's role is in the identity, so cannot change
            watched = {
                path: [self.code_of(fault._replace(cause=f"in `{place}`, {fault.cause}")) for fault in faults]
                for path, faults in attempt.faults.items()
            }
            model_file = file_of(function)
            while_loops = find_while_loops(attempt.code, model_file)
            self._traces[key] = Trace(attempt.code, attempt.results, attempt.identity, watched, while_loops, model_file)
        return self._traces[key]
