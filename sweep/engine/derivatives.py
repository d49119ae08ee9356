"""Planning a request's `derivatives`: which results allow automatic differentiation, and what is stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from sweep import values as read
from sweep.kernels.elements import locate_param
from sweep.kernels.errors import SweepError, unknown
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.observers.interface import DeviceObserver, Recorder
from sweep.kernels.runtime.stepping.autodiff import Derivatives, Direction, ObserverResult
from sweep.kernels.runtime.stepping.program import Program
from sweep.kernels.runtime.stepping.tile import Inputs
from sweep.kernels.runtime.tracing.discontinuities import may_make_a_run_jump, sets_a_threshold
from sweep.request.checked import Request
from sweep.request.observers.context import MAX_VALUES_PER_RUN, DifferentiableResult, Observer
from sweep.request.observers.growth import RATE
from sweep.store.variables import Column, VariableSpec

from .kernel import Kernel

KINDS = ("sensitivity", "elasticity")
PARAMETER = "parameter"
MAX_DIFFERENCED = 1024  # directions, each of which takes four more runs
_AUTODIFF_COST = 8  # in runs, roughly


class DifferentiatedResult(NamedTuple):
    """A result whose derivatives are asked for."""

    name: str
    column: Column  # of a blank run
    numbers: slice  # its indices in the flattened vector of all such results
    smooth: DifferentiableResult | None  # how to differentiate it automatically, or None if it takes paired differences
    is_random: bool
    is_a_rate: bool


@dataclass(frozen=True)
class PlannedDerivatives:
    """Which results are differentiated with respect to which parameters, and by what method."""

    results: tuple[DifferentiatedResult, ...]
    labels: tuple[str, ...]  # of the parameters' elements
    # An absolute direction for each element, and then a relative one for each series, which has no single value.
    directions: tuple[Direction, ...]
    thresholds: frozenset[str]  # the parameters that reach a jump directly
    precision: str
    analysis: Derivatives | None  # what finds the automatic derivatives on the device, if there are any

    @property
    def size(self) -> int:
        """The length of the flattened vector of all the differentiated results."""
        return self.results[-1].numbers.stop

    @property
    def cost(self) -> int:
        """The rough cost of one run with its derivatives, in ordinary runs."""
        if all(result.smooth for result in self.results):
            return _AUTODIFF_COST
        return 4 * len(self.directions)

    @property
    def shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        """The shapes of one run's sensitivities and elasticities, with the axes (run, number, element).

        A *number* is one of the flattened values of all the results, and an *element* one scalar in derivatives.to.
        """
        return dict.fromkeys(KINDS, jax.ShapeDtypeStruct((1, self.size, len(self.labels)), self.precision))

    @property
    def coords(self) -> dict[str, VariableSpec]:
        """The coordinate `parameter`, which has the label of each element in derivatives.to."""
        return {PARAMETER: (PARAMETER, np.array(self.labels, object))}

    def columns(self, raw: dict[str, np.ndarray]) -> dict[str, Column]:
        """Split the raw sensitivities and elasticities into a named variable for each result."""
        columns = {}
        for name, column, numbers, *_ in self.results:
            for kind in KINDS:
                values = raw[kind][:, numbers].reshape(-1, *column.values.shape[1:], len(self.labels))
                long_name = f"{kind} of {'λ' if name == RATE else column.long_name}"
                columns[f"{name}_{kind}"] = Column(values, long_name, dims=(*column.dims, PARAMETER))
        return columns


def _directions(request: Request, inputs: Inputs) -> tuple[Direction, ...]:
    """List the directions in parameter space along which derivatives are taken.

    Each element in derivatives.to has an absolute direction, which adds to it. After those, each element that is a
    series has a relative direction, which scales it at all times.
    """
    assert request.derivatives
    model = request.model
    series = {locate_param(model, key) for key, table in inputs.tables.items() if table.changes}
    absolute = []
    relative = []
    for name, index in request.derivatives.elements.values():
        position = int(np.ravel_multi_index(index, model.params[name].shape)) if index else 0
        absolute.append(Direction(name, position))
        if (name, index) in series or (name, ()) in series:
            relative.append(Direction(name, position, is_relative=True))
    return (*absolute, *relative)


def _uses_draws(observer: DeviceObserver | Recorder) -> bool:
    """Whether an observer's results can depend on the draws of a run's steps. A recorder's always can."""
    return isinstance(observer, Recorder) or observer.uses_draws


def _autodiff_is_biased(
    program: Program, names: set[str], observer: DeviceObserver | Recorder, is_random: bool
) -> bool:
    """Whether the pathwise derivative of a run would leave out part of the effect of the parameters `names`.

    Between two jumps, a deterministic map has just that derivative. But a mean over random runs also depends on how
    often they jump, and in continuous time the moment of a jump moves. The answer is also True for a model with delays,
    or with an operation that may have no derivative.
    """
    dynamics = program.dynamics
    if program.traced.may_lack_derivatives or dynamics.remembers_the_past:
        return True
    if dynamics.is_random and _uses_draws(observer):
        return True
    return (is_random or dynamics.is_continuous) and may_make_a_run_jump(program.traced, names)


def _check_differentiable(name: str, column: Column, observer: Observer, is_random: bool) -> None:
    """Refuse a result that has no derivative: a label, a flag, or a deterministic step function."""
    if column.values.dtype.kind != "f":
        fix = "it is a label or a flag, which has no derivative. Compare its share along an axis, with paired=true"
        raise read.refuse("derivatives.of", name, fix)
    if name in observer.stepwise and not is_random:
        fix = (
            "it changes only in jumps, so it has no derivative. A `threshold` finds where it jumps. For the time of an "
            "event under `rates`, give solver={locate: true}"
        )
        raise read.refuse("derivatives.of", name, fix)


def _allows_reverse_mode(program: Program) -> bool:
    """Whether reverse-mode differentiation is possible, which it is not through a solver or a `while` loop."""
    operations = {equation.primitive.name for code in program.traced.codes for equation in jaxprs.equations(code)}
    return not (program.dynamics.is_continuous or "while" in operations)


def _autodiff_analysis(
    request: Request, planned: PlannedDerivatives, wanted: list[ObserverResult], kernels: Sequence[Kernel]
) -> Derivatives:
    """Build the device observer that finds automatic derivatives, in reverse mode if that is possible and cheaper."""
    size = sum(result.column.values.size for result in planned.results if result.smooth)
    has_few_results = 2 * size < len(planned.directions)
    has_records = any(isinstance(observer, Recorder) for observer, _ in wanted)
    return Derivatives(
        wanted=tuple(wanted),
        size=size,
        directions=planned.directions,
        steps=request.steps,
        is_driven=kernels[0].program.is_driven,
        is_reverse_mode=has_few_results
        and not has_records
        and all(_allows_reverse_mode(kernel.program) for kernel in kernels),
        carry_size=max(sum(leaf.size for leaf in jax.tree.leaves(kernel.carry)) for kernel in kernels),
    )


def _check_size(planned: PlannedDerivatives) -> None:
    """Refuse derivatives that are too many to store, or too many for paired differences."""
    directions = len(planned.directions)
    if planned.size * directions > MAX_VALUES_PER_RUN // 16:
        raise SweepError(
            f"`derivatives` of {planned.size:,} numbers to {directions:,} are more than the limit of "
            f"{MAX_VALUES_PER_RUN // 16:,} a run. Ask for fewer."
        )
    differenced = [result.name for result in planned.results if not result.smooth]
    if differenced and directions > MAX_DIFFERENCED:
        raise SweepError(
            f"The derivatives of {differenced[0]} take paired differences, which are for up to {MAX_DIFFERENCED:,} "
            f"numbers, and derivatives.to has {directions:,}. List fewer."
        )


def plan_derivatives(
    request: Request,
    observed: Sequence[tuple[Observer, dict[str, Column]]],
    kernels: Sequence[Kernel],
    inputs: Inputs,
    runs_differ: bool,
) -> PlannedDerivatives:
    """Choose automatic differentiation or paired differences for each result in derivatives.of.

    `observed` pairs each observer with the variables that it makes.
    """
    asked = request.derivatives
    assert asked
    programs = [kernel.program for kernel in kernels]
    names = {name for name, _ in asked.elements.values()}
    known = {name: (observer, column) for observer, columns in observed for name, column in columns.items()}

    results: list[DifferentiatedResult] = []
    wanted = []
    for name in asked.of:
        if name not in known:
            raise unknown("result in derivatives.of, among those that are observed:", name, known)
        observer, column = known[name]
        device = observer.device
        is_random = runs_differ and (
            _uses_draws(device) or any(program.traced.draws_in("prepare") for program in programs)
        )
        _check_differentiable(name, column, observer, is_random)
        smooth = observer.differentiable.get(name)
        if asked.step or any(_autodiff_is_biased(program, names, device, is_random) for program in programs):
            smooth = None
        if smooth:
            wanted.append(
                ObserverResult(device if isinstance(device, Recorder) else device.for_derivatives(), smooth.key)
            )
        first = results[-1].numbers.stop if results else 0
        numbers = slice(first, first + column.values.size)
        results.append(DifferentiatedResult(name, column, numbers, smooth, is_random, name in observer.rates))

    planned = PlannedDerivatives(
        results=tuple(results),
        labels=tuple(asked.elements),
        directions=_directions(request, inputs),
        thresholds=frozenset(
            name for name in names if any(sets_a_threshold(program.traced, name) for program in programs)
        ),
        precision=request.precision,
        analysis=None,
    )
    _check_size(planned)
    return replace(planned, analysis=_autodiff_analysis(request, planned, wanted, kernels)) if wanted else planned
