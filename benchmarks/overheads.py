"""Print, as JSON, what a run costs beside its steps. It works with any release that is on the path."""

import json
import time
from unittest import mock

import jax

import sweep
from sweep.engine.worker import Worker

walk = sweep.Model(
    init=lambda p, rng: {"x": p.a},
    step=lambda state, p, t, rng: {"x": state["x"] + p.b + rng.normal()},
    params={"a": 0.0, "b": 0.0},
)
in_compiled_code = 0.0  # seconds


def _timed_call(self, *arguments, call=jax.stages.Compiled.__call__):
    global in_compiled_code
    began = time.process_time()
    result = jax.block_until_ready(call(self, *arguments))
    in_compiled_code += time.process_time() - began
    return result


def seconds(**keys):
    """Return a sweep's CPU seconds in all, and outside compiled code. The first call compiles, and is not counted."""
    global in_compiled_code
    times = []
    for _ in range(3):
        in_compiled_code = 0.0
        began = time.process_time()
        sweep.run(walk, **keys, device="cpu", devices=1, progress=False)
        spent = time.process_time() - began
        times.append((spent, spent - in_compiled_code))
    return min(times[1:])


def with_a_gpus_batches(runs, **keys):
    """Return the seconds outside compiled code, with batches as large as a GPU's. A CPU's are cut to fit its cache."""
    usual = Worker._sizes_for
    with mock.patch.object(Worker, "_sizes_for", lambda *given: usual(*given)._replace(runs=runs, cells=runs // 8)):
        return seconds(**keys)[1]


def main():
    jax.stages.Compiled.__call__ = _timed_call
    axis = {"linspace": [0, 1, 4096]}
    one_step = {"steps": 1, "observe": ["final"]}
    replicated = {**one_step, "grid": {"a": axis}, "replicates": 4096}
    trajectories = {"grid": {"a": {"linspace": [0, 1, 250]}}, "replicates": 2000, "steps": 200, "summary": True}
    runs = 4096**2
    values = 250 * 2000 * 201
    larger = replicated | {"replicates": 4 * 4096}  # so that it fills many such batches
    summary, on_the_host = seconds(**replicated, summary=True)
    found = {
        "A run of one step, in a summary": summary / runs,
        "The same without quantiles": seconds(**replicated, summary={"quantiles": []})[0] / runs,
        "A run of one step, with every run kept": seconds(**replicated)[0] / runs,
        "The same, each its own cell": seconds(**one_step, grid={"a": axis, "b": axis})[0] / runs,
        "The host's part of a run in a summary": on_the_host / runs,
        "The same in a GPU's batches": with_a_gpus_batches(2**22, **larger, summary=True) / (4 * runs),
        "The host's part of a value in a summary of trajectories": seconds(**trajectories)[1] / values,
    }
    print(json.dumps({work: 1e9 * each for work, each in found.items()}))


if __name__ == "__main__":
    main()
