"""Planning a request's `derivatives`: which results allow automatic differentiation, and what is stored."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np

from sweep import values as read
from sweep.kernels.elements import locate_param
from sweep.kernels.errors import SweepError, unknown
from sweep.kernels.runtime import jaxprs
from sweep.kernels.runtime.observers.interface import DeviceObserver, Recorder
from sweep.kernels.runtime.stepping.autodiff import Derivatives, Direction, Wanted
from sweep.kernels.runtime.stepping.program import Program
from sweep.kernels.runtime.stepping.tile import Inputs
from sweep.kernels.runtime.tracing.discontinuities import may_make_a_run_jump, sets_a_threshold
from sweep.request.checked import Request
from sweep.request.observers.context import MOST_KEPT, Observer, Smooth
from sweep.request.observers.growth import RATE
from sweep.store.variables import Column

from .kernel import Kernel

KINDS = ("sensitivity", "elasticity")
PARAMETER = "parameter"
MOST_DIFFERENCED = 1024  # directions, each of which takes four more runs
_COST_OF_AUTOMATIC = 8  # in runs, roughly


class Result(NamedTuple):
    """One that is differentiated."""

    name: str
    column: Column  # of a blank run
    numbers: slice  # its places among the numbers of all of them
    smooth: Smooth | None  # None if it takes paired differences
    is_random: bool
    is_a_rate: bool


@dataclass(frozen=True)
class PlannedDerivatives:
    results: tuple[Result, ...]
    labels: tuple[str, ...]  # of the parameters' elements
    # One that adds to each element. A series has a relative one too, after those, since it has no one value.
    directions: tuple[Direction, ...]
    thresholds: frozenset[str]  # the parameters that reach a jump directly
    precision: str
    reducer: Derivatives | None

    @property
    def size(self) -> int:
        return self.results[-1].numbers.stop

    @property
    def cost(self) -> int:
        """In runs, roughly."""
        if all(result.smooth for result in self.results):
            return _COST_OF_AUTOMATIC
        return 4 * len(self.directions)

    @property
    def shapes(self) -> dict[str, jax.ShapeDtypeStruct]:
        return dict.fromkeys(KINDS, jax.ShapeDtypeStruct((1, self.size, len(self.labels)), self.precision))

    @property
    def coords(self) -> dict[str, Any]:
        return {PARAMETER: (PARAMETER, np.array(self.labels, object))}

    def columns(self, raw: dict[str, np.ndarray]) -> dict[str, Column]:
        columns = {}
        for name, column, numbers, *_ in self.results:
            for kind in KINDS:
                values = raw[kind][:, numbers].reshape(-1, *column.values.shape[1:], len(self.labels))
                long_name = f"{kind} of {'λ' if name == RATE else column.long_name}"
                columns[f"{name}_{kind}"] = Column(values, long_name, dims=(*column.dims, PARAMETER))
        return columns


def _directions(request: Request, inputs: Inputs) -> tuple[Direction, ...]:
    assert request.derivatives
    model = request.model
    series = {locate_param(model, key) for key, table in inputs.tables.items() if table.changes}
    added = []
    relative = []
    for name, at in request.derivatives.elements.values():
        position = int(np.ravel_multi_index(at, model.params[name].shape)) if at else 0
        added.append(Direction(name, position))
        if (name, at) in series or (name, ()) in series:
            relative.append(Direction(name, position, is_relative=True))
    return (*added, *relative)


def _uses_draws(observer: DeviceObserver | Recorder) -> bool:
    return isinstance(observer, Recorder) or observer.uses_draws


def _would_mislead(program: Program, names: set[str], observer: DeviceObserver | Recorder, is_random: bool) -> bool:
    """Whether the derivative along a run would leave out part of the effect of these parameters.

    Between two jumps, a map that is not random has just that derivative. But a mean over random runs also feels how
    often they jump, and in continuous time the moment of a jump moves.
    """
    dynamics = program.dynamics
    if program.traced.may_lack_derivatives or dynamics.remembers_the_past:
        return True
    if dynamics.is_random and _uses_draws(observer):
        return True
    return (is_random or dynamics.is_continuous) and may_make_a_run_jump(program.traced, names)


def _check_has_a_slope(name: str, column: Column, observer: Observer, is_random: bool) -> None:
    if column.values.dtype.kind != "f":
        fix = "it is a label or a flag, which has no derivative. Compare its share along an axis, with paired=true"
        raise read.refuse("derivatives.of", name, fix)
    if name in observer.stepwise and not is_random:
        fix = (
            "it changes only in jumps, so it has no derivative. A `threshold` finds where it jumps. For the time of an "
            "event under `rates`, give solver={locate: true}"
        )
        raise read.refuse("derivatives.of", name, fix)


def _can_go_backward(program: Program) -> bool:
    operations = {equation.primitive.name for code in program.traced.codes for equation in jaxprs.equations(code)}
    return not (program.dynamics.is_continuous or "while" in operations)


def _reducer(
    request: Request, planned: PlannedDerivatives, wanted: list[Wanted], kernels: Sequence[Kernel]
) -> Derivatives:
    size = sum(result.column.values.size for result in planned.results if result.smooth)
    has_few_results = 2 * size < len(planned.directions)
    has_records = any(isinstance(observer, Recorder) for observer, _ in wanted)
    return Derivatives(
        wanted=tuple(wanted),
        size=size,
        directions=planned.directions,
        steps=request.steps,
        is_driven=kernels[0].program.is_driven,
        goes_backward=has_few_results and not has_records and all(_can_go_backward(own.program) for own in kernels),
        carry_size=max(sum(leaf.size for leaf in jax.tree.leaves(kernel.carry)) for kernel in kernels),
    )


def _check_size(planned: PlannedDerivatives) -> None:
    directions = len(planned.directions)
    if planned.size * directions > MOST_KEPT // 16:
        raise SweepError(
            f"`derivatives` of {planned.size:,} numbers to {directions:,} are more than the limit of "
            f"{MOST_KEPT // 16:,} a run. Ask for fewer."
        )
    differenced = [result.name for result in planned.results if not result.smooth]
    if differenced and directions > MOST_DIFFERENCED:
        raise SweepError(
            f"The derivatives of {differenced[0]} take paired differences, which are for up to {MOST_DIFFERENCED:,} "
            f"numbers, and derivatives.to has {directions:,}. List fewer."
        )


def plan_derivatives(
    request: Request,
    observed: Sequence[tuple[Observer, dict[str, Column]]],
    kernels: Sequence[Kernel],
    inputs: Inputs,
    runs_differ: bool,
) -> PlannedDerivatives:
    """`observed` has each observer with the variables that it makes."""
    asked = request.derivatives
    assert asked
    programs = [kernel.program for kernel in kernels]
    names = {name for name, _ in asked.elements.values()}
    known = {name: (observer, column) for observer, columns in observed for name, column in columns.items()}

    results: list[Result] = []
    wanted = []
    for name in asked.of:
        if name not in known:
            raise unknown("result in derivatives.of, among those that are observed:", name, known)
        observer, column = known[name]
        device = observer.device
        is_random = runs_differ and (_uses_draws(device) or any(own.traced.draws_in("prepare") for own in programs))
        _check_has_a_slope(name, column, observer, is_random)
        smooth = observer.smooth.get(name)
        if asked.step or any(_would_mislead(program, names, device, is_random) for program in programs):
            smooth = None
        if smooth:
            wanted.append(Wanted(device if isinstance(device, Recorder) else device.for_derivatives(), smooth.key))
        first = results[-1].numbers.stop if results else 0
        numbers = slice(first, first + column.values.size)
        results.append(Result(name, column, numbers, smooth, is_random, name in observer.rates))

    planned = PlannedDerivatives(
        results=tuple(results),
        labels=tuple(asked.elements),
        directions=_directions(request, inputs),
        thresholds=frozenset(name for name in names if any(sets_a_threshold(own.traced, name) for own in programs)),
        precision=request.precision,
        reducer=None,
    )
    _check_size(planned)
    return replace(planned, reducer=_reducer(request, planned, wanted, kernels)) if wanted else planned
