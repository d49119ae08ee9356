"""The time that `verify` adds to a sweep: the comparison with the reference implementation, and refinement."""

import time
import warnings

import sweep
from sweep.engine.devices import find_devices
from sweep.request.sources import experiments
from sweep.runner import prepare
from sweep.verification.refinement import refine
from sweep.verification.sweeps import compare_with_reference

EXPERIMENTS = ("coexistence", "outbreak", "blowflies", "pairwise_invasibility")


def _seconds(function, *arguments, **keys):
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        function(*arguments, **keys)
    return f"{time.perf_counter() - began:.1f}"


def checks():
    """Print the time of each sweep and of its two checks, including compilation, since a check is run once."""
    print("\n| Experiment | The sweep (s) | Plain runs (s) | Refinement (s) |\n|---|---|---|---|")
    devices = find_devices("cpu", None)
    for name in EXPERIMENTS:
        plan, _ = prepare(experiments.load({"experiment": name}, "examples/conf", {}), {})
        times = [
            _seconds(sweep.run, experiment=name, config_dir="examples/conf", device="cpu", progress=False),
            _seconds(compare_with_reference, plan, devices),
            _seconds(refine, plan, devices.threads[0]),
        ]
        print("|", " | ".join([name, *times]), "|", flush=True)
