"""Checking a kernel's runs against the reference implementation, step by step.

A chaotic run soon diverges from any other computation of it. So the reference implementation does not run freely: it
takes each step from the kernel's own state at the previous step. The kernel gives that state when it is asked to end
there.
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
from sweep.kernels.runtime.observers.equilibria import Equilibria, equilibrium_points
from sweep.kernels.runtime.observers.growth import SteadyGrowth, VaryingGrowth
from sweep.kernels.runtime.observers.interface import Analysis, DeviceObserver, Recorder, Reducer
from sweep.kernels.runtime.observers.partition import Partition
from sweep.kernels.runtime.observers.perturbation import PerturbationGrowth
from sweep.kernels.runtime.observers.reducers import ExactTimeTo, TimeTo
from sweep.kernels.runtime.observers.statistic import Statistic
from sweep.kernels.runtime.statuses import CAUSE_STRIDE, Status, status_of
from sweep.kernels.runtime.stepping.program import Carry
from sweep.kernels.runtime.system import System
from sweep.kernels.runtime.trees import Tree, is_finite
from sweep.reference import crossings, equilibria, observers, stepping
from sweep.reference.observers import History, Snapshot
from sweep.reference.rounding import Rounding, float_info
from sweep.reference.run import ReferenceRun
from sweep.reference.stepping import StepResult
from sweep.reference.within_step import ContinuousPath, JumpPath

from . import growth, partition
from .agreement import first_difference

_ULPS_IN_A_GROWTH = 16
_MAX_EQUILIBRIA = 3


def first_observed_step(observer: Reducer) -> int | None:
    """Return the first step on which an observer's result depends, or None if it depends only on the last."""
    return 0 if isinstance(observer, TimeTo) else getattr(observer, "since", None)


def _has_failed(carry: Carry) -> bool:
    return bool(carry.status > Status.ok)


@dataclass(frozen=True)
class RunCheck:
    """The checks of one run. Each raises `Mismatch` if the kernel and the reference implementation differ."""

    run: ReferenceRun
    kernel: Kernel
    label: str  # which run it is, in words
    checked: list[DeviceObserver | Recorder] = field(default_factory=list)  # observers whose results have been compared
    skipped: list[Reducer] = field(default_factory=list)  # observers whose memory was not finite before some step
    _steps: dict[int, StepResult] = field(default_factory=dict)  # the reference's steps, without rounding errors

    def _compare(self, where: str, kernel: State, reference: Callable[[ReferenceRun], State]) -> None:
        """Raise `Mismatch` unless the `kernel` values agree with those that `reference` computes from the run."""

        def with_rounding(rounding: Rounding) -> State:
            return reference(self.run if rounding.is_exact else replace(self.run, rounding=rounding))

        if difference := first_difference(self.run.model, kernel, with_rounding):
            raise difference.as_error(f"{where} of {self.label}")

    def _reference_step(self, run: ReferenceRun, before: Carry, t: int) -> StepResult:
        """Take step t in the reference implementation, from the kernel's carry `before` it."""
        if before.stopped:
            return StepResult(run.reset_counts(before.state))
        if not self.kernel.program.moves_the_state:
            return StepResult(before.state)
        past = self._steps[t - 1].past if t - 1 in self._steps else ()
        if not run.rounding.is_exact:
            return stepping.step(run, before.state, t, past)
        if t not in self._steps:
            self._steps[t] = stepping.step(run, before.state, t, past)
        return self._steps[t]

    def _reference_path(self, before: Carry, t: int, run: ReferenceRun) -> JumpPath | ContinuousPath | None:
        """Return the reference implementation's path within step t."""
        return self._reference_step(run, before, t).path

    def check_step(self, before: Carry | None, after: Carry, t: int) -> None:
        """Check the state, status, stop and tangents after step t, or at the start if `before` is None.

        Nothing is checked after a fault that the reference implementation cannot detect, or in a step within which the
        run may have ended at its last event.
        """
        if after.status >= CAUSE_STRIDE:  # a fault with a cause, such as a bad index
            return
        has_noise = self.run.model._has_noise
        if has_noise and before is not None and not before.stopped and not _has_failed(after):
            self._check_crossings(before, after, t)
        if self.kernel.program.ends_at_its_events and before is not None and after.status != Status.unfinished:
            return  # the run may have ended within the step. `check_results` checks its events.
        where = f"at step {t}"
        was_stopped = before is not None and bool(before.stopped)
        if has_noise and before is not None and after.stopped and not was_stopped:
            # The reference has no states between substeps, so it can check only that the held state is a stop.
            self._compare(
                where, {"stop": True}, lambda run: {"stop": any(run.stops(after.state, s) for s in (t - 1, t))}
            )
            return

        def reference_step(run: ReferenceRun) -> StepResult:
            return StepResult(run.start()) if before is None else self._reference_step(run, before, t)

        def stops(run: ReferenceRun) -> State:
            within_step = self.kernel.program.dynamics.finds_events and reference_step(run).has_stopped
            return {"stop": was_stopped or within_step or run.stops(after.state, t)}

        self._compare(where, after.state, lambda run: reference_step(run).state)
        if not was_stopped:
            self._compare(where, {"failed": _has_failed(after)}, lambda run: {"failed": run.has_failed(after.state, t)})
        if _has_failed(after):
            return
        self._compare(where, {"stop": after.stopped}, stops)
        for index, observer in enumerate(self.kernel.program.reducers):
            if before is None:
                continue
            if observer.until is not None and t > observer.until:
                self._check_held_memory(observer, before.memories[index], after.memories[index], t)
            elif isinstance(observer, PerturbationGrowth) and not has_noise:
                self._check_perturbation(observer, before, after, index, t)
            elif isinstance(observer, VaryingGrowth):
                self._check_growth(observer, before, after, index, t)

    def _check_crossings(self, before: Carry, after: Carry, t: int) -> None:
        """Check whether each event and the stop happened within step t under noise, and when each event did."""
        model, program = self.run.model, self.kernel.program
        length = model.dt / model.solver["substeps"]
        events = [reducer for reducer in program.reducers if isinstance(reducer, ExactTimeTo)]

        def stop_range(run: ReferenceRun) -> tuple[float, float]:
            return crossings.time_range(run, "stop", model.stop, before.state, t) if model.stop else (np.inf, np.inf)

        def nearest_stop(run: ReferenceRun) -> State:
            earliest, latest = stop_range(run)
            return {"stop": earliest < np.inf or run.stops(after.state, t) if after.stopped else latest < np.inf}

        if model.stop and program.moves_the_state and (after.stopped or not program.ends_at_its_events):
            self._compare(f"within step {t}", {"stop": after.stopped}, nearest_stop)
        for event, old, new in zip(program.reducers, before.memories, after.memories, strict=True):
            if not isinstance(event, ExactTimeTo) or old.step >= 0 or (event.until is not None and t > event.until):
                continue
            time = float(new.elapsed) if new.step == t - 1 else np.inf
            name = f"the time of `{event.name}` since step {t - 1}"

            def nearest_time(run: ReferenceRun, event: TimeTo = event, time: float = time, name: str = name) -> State:
                condition = crossings.condition_of(model, event)
                earliest, latest = crossings.time_range(run, repr(event), condition, before.state, t)
                if model.stop or len(events) > 1:  # a crossing waits for those of any nearer levels in its substep
                    latest = np.ceil(latest / length) * length
                if after.stopped and (stop := stop_range(run)[0]) <= latest:  # every event sees the state at the stop
                    earliest, latest = min(earliest, stop), np.inf
                return {name: np.clip(time, earliest, latest)}

            self._compare(f"within step {t}", {name: time}, nearest_time)
            self.checked.append(event)

    def _check_held_memory(self, observer: Reducer, old: Tree, new: Tree, t: int) -> None:
        """Check that step t, which is after the observer's `end`, left its memory as it was."""
        kernel = {"memory": jax.tree.leaves(new)}
        self._compare(f"at step {t}, in `{observer.label}`,", kernel, lambda run: {"memory": jax.tree.leaves(old)})

    def _check_growth(self, observer: VaryingGrowth, before: Carry, after: Carry, index: int, t: int) -> None:
        """Check step t of the observer `growth`, which is at `index` among the reducers."""
        old, new = before.memories[index], after.memories[index]
        if not is_finite((old.residents, old.structure, old.total)):
            self.skipped.append(observer)
            return
        self._compare(f"at step {t}, in `growth`,", *growth.step_comparison(observer, before.state, old, new, t))
        self.checked.append(observer)

    def _check_perturbation(
        self, observer: PerturbationGrowth, before: Carry, after: Carry, index: int, t: int
    ) -> None:
        """Check step t of `lyapunov` or `invasion`, which is at `index` among the reducers."""
        old, new = before.memories[index], after.memories[index]
        has_ended = after.stopped if self.kernel.program.dynamics.finds_events else before.stopped
        if has_ended and not observer.follows_a_copy:
            self._compare(f"at step {t}", {"steps counted": new.steps}, lambda run: {"steps counted": old.steps})
            return
        if not is_finite((old.residents, old.direction, old.total)):
            self.skipped.append(observer)
            return
        is_counted = t > observer.since
        density = 0.0 if old.density is None else float(old.density)
        error = _ULPS_IN_A_GROWTH * float_info().eps

        def reference_values(run: ReferenceRun) -> State:
            base = old.residents if observer.follows_a_copy else before.state
            # The engine changes units only before growth is counted, when any units will do.
            change = old.direction if old.units is None else jax.tree.map(np.multiply, old.direction, old.units)
            residents, grown = observers.step_perturbation(observer, run, base, change, t, density)
            if old.units is not None:
                grown = jax.tree.map(np.divide, grown, old.units)
            length = np.sqrt(sum(np.sum(np.square(leaf, dtype=float)) for leaf in jax.tree.leaves(grown)))
            log_growth = np.log(length) if is_counted and length != 0 else 0
            return {
                "residents": residents,
                "direction of the perturbation": jax.tree.map(
                    lambda leaf: run.rounding.perturb(leaf / (length or 1), error), grown
                ),
                "log growth so far": run.rounding.perturb(old.total[0] + log_growth, error * (1 + abs(old.total[0]))),
                "steps counted": old.steps + is_counted,
                "has vanished": old.vanished or (is_counted and length == 0),
            }

        kernel = {"log growth so far": new.total[0], "steps counted": new.steps, "has vanished": new.vanished}
        kernel["residents"] = new.residents
        if is_counted and not new.vanished:  # otherwise the engine may have restarted the tangent in a new direction
            kernel["direction of the perturbation"] = new.direction
        self._compare(f"at step {t}, in `{observer.label}`,", kernel, reference_values)
        self.checked.append(observer)

    def check_results(self, carries: dict[int, Carry], ended: Batch, steps: range) -> None:
        """Check the results of a run that `ended` after `steps`, for each observer that needs no earlier step.

        `carries` holds the kernel's carry by step, and ends early if the run was retired. The run's state is then
        constant, or no longer matters.
        """
        last = carries[max(carries)]
        if _has_failed(last) or (ended.status >= CAUSE_STRIDE and status_of(ended.status) != Status.ok):
            return
        where = f"after {steps[-1]} steps"
        self._compare(where, {"status": status_of(ended.status)}, lambda run: {"status": Status.ok})
        history = [Snapshot(t, carries.get(t, last).state, bool(carries.get(t, last).stopped)) for t in steps]
        program = self.kernel.program
        if program.dynamics.finds_events:
            stepped = [snapshot for snapshot in history if snapshot.t in carries and snapshot.t - 1 in carries]
            with_paths = {
                snapshot.t: snapshot._replace(path=partial(self._reference_path, carries[snapshot.t - 1], snapshot.t))
                for snapshot in stepped
            }
            history = [with_paths.get(snapshot.t, snapshot) for snapshot in history]
        memories = iter(last.memories)
        for observer, results in zip(program.observers, ended.results, strict=True):
            if isinstance(observer, Analysis) and steps.start == 0:
                self._check_analysis(observer, carries[0].state, results)
            if not isinstance(observer, Reducer):
                continue
            memory, first = next(memories), first_observed_step(observer)
            if isinstance(observer, VaryingGrowth):
                continue  # each of its steps has been checked
            if self.run.model._has_noise and isinstance(observer, PerturbationGrowth | ExactTimeTo):
                continue  # the reference follows no tangent through noise, and events have been checked step by step
            if (first is None or first in steps) and (
                isinstance(observer, PerturbationGrowth) or observers.is_supported(observer)
            ):
                self._check_reducer(observer, memory, results, history)
        for recorder, records in zip(program.recorders, ended.records, strict=True):
            for snapshot in history:
                if snapshot.t in recorder.times:
                    self._check_record(recorder, records, snapshot)
                    self.checked.append(recorder)

    def check_statistics(self, states: dict[int, State], last: Carry, ended: Batch) -> None:
        """Check each statistic of a run that has taken all its steps, from the record that its `last` carry holds.

        The record is itself checked at the steps whose `states` are known.
        """
        if status_of(ended.status) != Status.ok:
            return
        program = self.kernel.program
        for observer, results in zip(program.observers, ended.results, strict=True):
            if not isinstance(observer, Statistic):
                continue
            record = program.record_for(observer, last)
            for t in filter(observer.recorder.times.__contains__, states):
                rows = {name: record[name] for name in observer.recorder.names}
                self._check_record(observer.recorder, rows, Snapshot(t, states[t], False))
            reference = partial(observers.statistic, observer, record=record, state=last.state)
            self._compare(f"in the statistic `{observer.name}`", {"value": results["value"]}, reference)
            self.checked.append(observer)

    def _check_analysis(self, observer: Analysis, start: State, results: State) -> None:
        """Check an observer that does not follow the run's steps: `equilibria`, steady `growth` or a partition.

        Any other analysis is skipped, as is a long partition, and `growth` with a negative entry or a rate that is not
        finite.
        """
        if isinstance(observer, Equilibria):
            if not self._check_equilibria(observer, results):
                return
        elif isinstance(observer, SteadyGrowth) and np.isfinite(results["rate"]) and not results["has_negatives"]:
            self._compare("in `growth`", *growth.steady_comparison(observer, start, results))
        elif isinstance(observer, Partition) and observer.scenarios.steps <= partition.PARTITION_STEPS:
            system = System(self.kernel.program.traced, {})
            self._compare("in the partition", *partition.rates_comparison(observer, system, start, results))
        else:
            return
        self.checked.append(observer)

    def _check_equilibria(self, observer: Equilibria, results: State) -> bool:
        """Check that a few of the points found are equilibria, with the right Jacobians. Returns whether any was.

        An equilibrium that the search missed is not detected. Points at which the model is not smooth are skipped, and
        so is a flow that changes with time.
        """
        model = self.run.model
        if results["changes_with_time"] and results["is_a_flow"]:
            return False
        numbers = np.flatnonzero(results["are_smooth"][: min(results["count"], _MAX_EQUILIBRIA)]).tolist()
        for number in numbers:
            point = {name: values[number] for name, values in equilibrium_points(observer, results).items()}
            jacobian = results["jacobians"][number].astype(float)
            over_a_step = expm(jacobian * model.dt) if results["is_a_flow"] else jacobian
            kernel = {"equilibrium": np.concatenate([np.ravel(x) for x in point.values()]), "derivative": over_a_step}

            def reference_values(run: ReferenceRun, point: State = point, number: int = number) -> State:
                after, derivative = equilibria.linearise_step(run, point, results["scales"][number], observer.steps)
                return {"equilibrium": after, "derivative": derivative}

            self._compare("a step from an equilibrium", kernel, reference_values)
        return bool(numbers)

    def _check_reducer(self, observer: Reducer, memory: Tree, results: State, history: History) -> None:
        """Check a reducer's final results against the same computed from `history` or, for a tangent, from `memory`."""
        if isinstance(observer, PerturbationGrowth):
            results = {"value": results["value"]}  # the other results serve only the observer's warnings

        def reference_values(run: ReferenceRun) -> State:
            if isinstance(observer, PerturbationGrowth):  # each of its steps has been checked
                return {"value": -np.inf if memory.vanished else np.divide(memory.total[0], memory.steps)}
            return observers.observe(observer, run, history)

        self._compare(f"after {history[-1].t} steps, in `{observer.label}`,", results, reference_values)
        self.checked.append(observer)

    def _check_record(self, recorder: Recorder, records: State, snapshot: Snapshot) -> None:
        """Check a recorder's row for one step against the outputs of that step's state."""

        def reference_values(run: ReferenceRun) -> State:
            return {
                name: values[0] for name, values in observers.stack_outputs(run, [snapshot], recorder.names).items()
            }

        row = recorder.times.index(snapshot.t)
        self._compare(
            f"in the record at step {snapshot.t}", {name: rows[row] for name, rows in records.items()}, reference_values
        )
