"""Whether the built-in experiments' runs agree with their replays, which record trajectories as well."""

import json
import warnings

import sweep
from sweep.request.sources import experiments


def shrunk(request):
    """Return keys that cut a request to three values along each spaced axis, and a few samples and replicates."""
    keys = {"sample": {"n": 8}} if request["sample"] else {}
    keys["grid"] = {
        axis: {form: [*each[:2], 3] if form.endswith("space") else each for form, each in spec.items()}
        for axis, spec in request["grid"].items()
        if isinstance(spec, dict) and "cases" not in spec
    }
    return keys | {"replicates": request["replicates"] and min(request["replicates"], 10)}


def replayed(name, is_whole=False):
    """Replay an experiment, and return the numbers of runs or cells that differ and that were checked."""
    request = json.loads(sweep.run(experiment=name, dry_run=True).attrs["request"])
    keys, times = ({}, 2) if is_whole else (shrunk(request), 100)
    at = {request["threshold"]["parameter"][0]: request["threshold"]["between"][1]} if "threshold" in request else {}
    observe = [{"trajectory": {"stride": -(-max(request["steps"], 1) // times)}}]
    with warnings.catch_warnings(action="ignore", category=sweep.SweepWarning):
        found = sweep.replay(sweep.run(experiment=name, **keys, progress=False), observe=observe, **at)
    return found.attrs["differing"], found.attrs["checked"]


def replays():
    for name in experiments.find("experiment"):
        print("{}: {:,} of {:,} differ".format(name, *replayed(name, is_whole=True)), flush=True)
