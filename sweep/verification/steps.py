"""Checking runs of a kernel, step by step.

A chaotic run soon parts from any other computation of it. So the plain path does not run freely: it takes each step
from the kernel's own state a step before. The kernel gives that state when it is asked to end there.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import numpy as np
from scipy.linalg import expm

from sweep.engine.kernel import Kernel
from sweep.kernels.model import State
from sweep.kernels.runtime.loop import Batch
from sweep.kernels.runtime.observers.equilibria import Equilibria, points_of
from sweep.kernels.runtime.observers.growth import SteadyGrowth, VaryingGrowth
from sweep.kernels.runtime.observers.partition import Partition
from sweep.kernels.runtime.observers.perturbation import Disturbance, DisturbanceMemory
from sweep.kernels.runtime.observers.reducers import Recorder, Reducer, TimeTo
from sweep.kernels.runtime.statuses import CAUSE, Status, status_of
from sweep.kernels.runtime.stepping.program import Carry
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import is_finite
from sweep.reference import equilibria, observers, stepping
from sweep.reference.observers import History, Seen
from sweep.reference.rounding import Rounding, limits
from sweep.reference.run import PlainRun
from sweep.reference.stepping import Stepped
from sweep.reference.within_step import Curve, Visits

from . import growth, partition
from .agreement import first_difference

_ULPS_IN_A_GROWTH = 16
_MOST_EQUILIBRIA = 3


def first_step_seen(observer: Reducer) -> int | None:
    """From which on an observer's result depends on the steps. None if it looks only at the last."""
    return 0 if isinstance(observer, TimeTo) else getattr(observer, "since", None)


def _has_failed(carry: Carry) -> bool:
    return bool(carry.status > Status.ok)


@dataclass(frozen=True)
class RunCheck:
    """Of one run. Each method raises `Mismatch` if the kernel and the plain path differ."""

    run: PlainRun
    kernel: Kernel
    label: str  # which run it is, in words
    checked: list[Reducer | Recorder] = field(default_factory=list)  # those whose results have been compared
    skipped: list[Reducer] = field(default_factory=list)  # those that had no finite values to take some step from
    _steps: dict[int, Stepped] = field(default_factory=dict)  # as the plain path took them, with no errors put in

    def _compare(self, where: str, kernel: State, plain: Callable[[PlainRun], State]) -> None:
        def with_rounding(rounding: Rounding) -> State:
            return plain(self.run if rounding.is_exact else replace(self.run, rounding=rounding))

        if difference := first_difference(self.run.model, kernel, with_rounding):
            raise difference.as_error(f"{where} of {self.label}")

    def _step(self, run: PlainRun, before: Carry, t: int) -> Stepped:
        if before.stopped:
            return Stepped(run.at_rest(before.state))
        if not self.kernel.program.moves_the_state:
            return Stepped(before.state)
        past = self._steps[t - 1].past if t - 1 in self._steps else ()
        if not run.rounding.is_exact:
            return stepping.step(run, before.state, t, past)
        if t not in self._steps:
            self._steps[t] = stepping.step(run, before.state, t, past)
        return self._steps[t]

    def _way(self, before: Carry, t: int, run: PlainRun) -> Visits | Curve | None:
        return self._step(run, before, t).between

    def step(self, before: Carry | None, after: Carry, t: int) -> None:
        """Step t, or the start if there is no step `before`."""
        if after.status >= CAUSE:  # the engine has named a fault, such as a bad index, that a plain run cannot see
            return
        if self.kernel.program.ends_at_its_events and before is not None and after.status != Status.unfinished:
            return  # it may have been left part of the way. `results` checks the events.
        where = f"at step {t}"
        was_stopped = before is not None and bool(before.stopped)

        def taken(run: PlainRun) -> Stepped:
            return Stepped(run.start()) if before is None else self._step(run, before, t)

        def stops(run: PlainRun) -> State:
            on_the_way = self.kernel.program.dynamics.finds_events and taken(run).has_stopped
            return {"stop": was_stopped or on_the_way or run.stops(after.state, t)}

        self._compare(where, after.state, lambda run: taken(run).state)
        if not was_stopped:
            self._compare(where, {"failed": _has_failed(after)}, lambda run: {"failed": run.has_failed(after.state, t)})
        if _has_failed(after):
            return
        self._compare(where, {"stop": after.stopped}, stops)
        for place, observer in enumerate(self.kernel.program.reducers):
            if before is not None and isinstance(observer, Disturbance):
                self._disturbance(observer, before, after, place, t)
            if before is not None and isinstance(observer, VaryingGrowth):
                self._growth(observer, before, after, place, t)

    def _growth(self, observer: VaryingGrowth, before: Carry, after: Carry, place: int, t: int) -> None:
        old, new = before.memories[place], after.memories[place]
        if not is_finite((old.residents, old.structure, old.total)):
            self.skipped.append(observer)
            return
        self._compare(f"at step {t}, in `growth`,", *growth.of_a_step(observer, before.state, old, new, t))
        self.checked.append(observer)

    def _disturbance(self, observer: Disturbance, before: Carry, after: Carry, place: int, t: int) -> None:
        old, new = before.memories[place], after.memories[place]
        has_ended = after.stopped if self.kernel.program.dynamics.finds_events else before.stopped
        if has_ended and not observer.follows_a_copy:
            self._compare(f"at step {t}", {"steps counted": new.steps}, lambda run: {"steps counted": old.steps})
            return
        if not is_finite((old.residents, old.direction, old.total)):
            self.skipped.append(observer)
            return
        counts = t > observer.since
        density = 0.0 if old.density is None else float(old.density)
        error = _ULPS_IN_A_GROWTH * limits().eps

        def plainly(run: PlainRun) -> State:
            base = old.residents if observer.follows_a_copy else before.state
            # Units change only before growth counts, where any will do.
            change = old.direction if old.units is None else jax.tree.map(np.multiply, old.direction, old.units)
            residents, grown = observers.disturb(observer, run, base, change, t, density)
            if old.units is not None:
                grown = jax.tree.map(np.divide, grown, old.units)
            length = np.sqrt(sum(np.sum(np.square(leaf, dtype=float)) for leaf in jax.tree.leaves(grown)))
            log_growth = np.log(length) if counts and length != 0 else 0
            return {
                "residents": residents,
                "disturbance": jax.tree.map(lambda leaf: run.rounding.blur(leaf / (length or 1), error), grown),
                "log growth so far": run.rounding.blur(old.total[0] + log_growth, error * (1 + abs(old.total[0]))),
                "steps counted": old.steps + counts,
                "has vanished": old.vanished or (counts and length == 0),
            }

        kernel = {"log growth so far": new.total[0], "steps counted": new.steps, "has vanished": new.vanished}
        kernel["residents"] = new.residents
        if counts and not new.vanished:  # otherwise it may have begun again, in a direction of the engine's choosing
            kernel["disturbance"] = new.direction
        self._compare(f"at step {t}, in `{observer.label}`,", kernel, plainly)
        self.checked.append(observer)

    def results(self, carries: dict[int, Carry], ended: Batch, steps: range) -> None:
        """The observers' results if the run `ended` with these steps, for all that see no earlier one.

        `carries` end early if the run was retired. Its state is then held, or of no more account.
        """
        last = carries[max(carries)]
        if _has_failed(last) or (ended.status >= CAUSE and status_of(ended.status) != Status.ok):
            return
        where = f"after {steps[-1]} steps"
        self._compare(where, {"status": status_of(ended.status)}, lambda run: {"status": Status.ok})
        history = [Seen(t, carries.get(t, last).state, bool(carries.get(t, last).stopped)) for t in steps]
        program = self.kernel.program
        if program.dynamics.finds_events:
            stepped = [seen for seen in history if seen.t in carries and seen.t - 1 in carries]
            ways = {seen.t: seen._replace(way=partial(self._way, carries[seen.t - 1], seen.t)) for seen in stepped}
            history = [ways.get(seen.t, seen) for seen in history]
        for observer, memory, results in zip(program.reducers, last.memories, ended.results, strict=True):
            first = first_step_seen(observer)
            if not observer.needs_steps:
                if steps.start == 0:
                    self._of_its_own_loops(observer, carries[0].state, results)
            elif isinstance(observer, VaryingGrowth):
                continue  # each of its steps has been checked
            elif (first is None or first in steps) and (isinstance(observer, Disturbance) or observers.knows(observer)):
                self._reduced(observer, memory, results, history)
        for recorder, records in zip(program.recorders, ended.records, strict=True):
            for seen in history:
                if seen.t in recorder.times:
                    self._recorded(recorder, records, seen)

    def _of_its_own_loops(self, observer: Reducer, start: State, results: State) -> None:
        if isinstance(observer, Equilibria):
            self._equilibria(observer, results)
        elif isinstance(observer, SteadyGrowth) and np.isfinite(results["rate"]) and not results["has_negatives"]:
            self._compare("in `growth`", *growth.of_steady_growth(observer, start, results))
        elif isinstance(observer, Partition) and observer.scenarios.steps <= partition.PARTITION_STEPS:
            system = System(self.kernel.program.traced, {})
            self._compare("in the partition", *partition.of_a_partition(observer, system, start, results))
        else:
            return
        self.checked.append(observer)

    def _equilibria(self, observer: Equilibria, results: State) -> None:
        """That a few of those found are at rest, and have the right Jacobians. One that was missed does not show."""
        model = self.run.model
        if results["changes_with_time"] and results["is_a_flow"]:
            return
        for number in np.flatnonzero(results["are_smooth"][: min(results["count"], _MOST_EQUILIBRIA)]).tolist():
            point = {name: values[number] for name, values in points_of(observer, results).items()}
            jacobian = results["jacobians"][number].astype(float)
            over_a_step = expm(jacobian * model.dt) if results["is_a_flow"] else jacobian
            kernel = {"equilibrium": np.concatenate([np.ravel(x) for x in point.values()]), "derivative": over_a_step}

            def plainly(run: PlainRun, point: State = point, number: int = number) -> State:
                after, derivative = equilibria.step_from(run, point, results["scales"][number], observer.steps)
                return {"equilibrium": after, "derivative": derivative}

            self._compare("a step from an equilibrium", kernel, plainly)

    def _reduced(self, observer: Reducer, memory: DisturbanceMemory, results: State, history: History) -> None:
        if isinstance(observer, Disturbance):
            results = {"value": results["value"]}  # the others are for its warnings

        def plainly(run: PlainRun) -> State:
            if isinstance(observer, Disturbance):  # each of its steps has been checked
                return {"value": -np.inf if memory.vanished else np.divide(memory.total[0], memory.steps)}
            return observers.observe(observer, run, history)

        self._compare(f"after {history[-1].t} steps, in `{observer.label}`,", results, plainly)
        self.checked.append(observer)

    def _recorded(self, recorder: Recorder, records: State, seen: Seen) -> None:
        def plainly(run: PlainRun) -> State:
            return {name: values[0] for name, values in observers.outputs_over(run, [seen], recorder.names).items()}

        row = recorder.times.index(seen.t)
        self._compare(f"in the record at step {seen.t}", {name: rows[row] for name, rows in records.items()}, plainly)
        self.checked.append(recorder)
