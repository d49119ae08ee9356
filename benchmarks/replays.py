"""Whether the built-in experiments' runs agree with their replays, which record trajectories as well."""

import json
import warnings

import sweep
from sweep.request import experiments


def replayed(name, along=3, replicates=10):
    """The runs or cells that differ, and that were checked, with so many values along each spaced axis."""
    request = json.loads(sweep.run(experiment=name, dry_run=True).attrs["request"])
    keys = {"sample": {"n": 2**along}} if request["sample"] else {}
    keys["grid"] = {
        axis: {form: [*each[:2], along] if form.endswith("space") else each for form, each in spec.items()}
        for axis, spec in request["grid"].items()
        if isinstance(spec, dict) and "cases" not in spec
    }
    keys["replicates"] = request["replicates"] and min(request["replicates"], replicates)
    at = {request["threshold"]["parameter"][0]: request["threshold"]["between"][1]} if "threshold" in request else {}
    observe = [{"trajectory": {"stride": -(-max(request["steps"], 1) // 100)}}]
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        found = sweep.replay(sweep.run(experiment=name, **keys, progress=False), observe=observe, **at)
    return found.attrs["differing"], found.attrs["checked"]


def replays():
    for name in experiments.find("experiment"):
        print("{}: {:,} of {:,} differ".format(name, *replayed(name, 8, 30)), flush=True)
