"""Kill plain, extended, adaptive and threshold sweeps again and again, and check every bit after each kill.

Half the kills come at a random time, and half just before a random change to the disk. Each attempt is a fork of this
process, which has the libraries loaded but has not started JAX.
"""

import argparse
import itertools
import json
import os
import shutil
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import scipy.special  # noqa: F401

import sweep.runner
from sweep.cli.run_commands import use_compile_cache
from sweep.engine.worker import Worker
from sweep.store.reading import Store, finish_swap

WALK = sweep.Model(  # quick to compile, as each attempt must do that
    init=lambda p, rng: {"N": p.K},
    step=lambda state, p, t, rng: {"N": state["N"] + p.r * (rng.uniform() - 0.52)},
    events={"extinction": lambda state, p, t: state["N"] < 0},
    params={"r": 1.0, "K": 8.0},
)
BASE = {"steps": 1000, "observe": ["extinction", "final"], "grid": {"r": [0.5, 1.5, 2.5]}}
MANY = {"r": {"linspace": [0.2, 2.6, 25]}}
SEARCH = {"parameter": "K", "between": [2, 60], "of": "extinction"}
# Each entry is (the request that the store holds at first, or None; the request that is killed).
SWEEPS = {
    "plain": (None, BASE | {"replicates": 20_000}),
    "extended": (
        BASE | {"replicates": 8000},
        BASE | {"replicates": 12_000, "grid": {"r": [0.5, 1, 1.5, 2.5]}, "extend": True},
    ),
    "adaptive": (None, BASE | {"grid": MANY, "replicates": {"of": "extinction", "sem": 5, "most": 20_000}}),
    "threshold": (None, BASE | {"grid": MANY, "replicates": 100, "threshold": SEARCH}),
}
_CHANGES = ("os.rename", "os.remove", "os.mkdir", "os.rmdir")


def _child(keys, path, devices, seconds, changes, report):
    """Run the sweep in a forked process, which kills itself after `seconds` or at disk change number `changes`."""
    count, began, compute = itertools.count(), [], Worker.compute

    def watch(event, arguments):
        if event in _CHANGES and path.name in str(arguments[0]) and next(count) == changes:
            os.kill(os.getpid(), signal.SIGKILL)

    def timed(*arguments):
        raw = compute(*arguments)
        began.append(time.perf_counter())
        if seconds and len(began) == 1:
            signal.setitimer(signal.ITIMER_REAL, seconds)  # nothing handles its signal, so it ends the process there
        return raw

    use_compile_cache()
    warnings.simplefilter("ignore", sweep.SweepWarning)
    sys.addaudithook(watch)
    Worker.compute = timed
    sweep.run(WALK, **keys, output=path, figures=False, progress=False, devices=devices)
    os.write(report, json.dumps([time.perf_counter() - min(began, default=0), next(count)]).encode())


def attempt(keys, path, devices=2, seconds=None, changes=None):
    """Run the sweep in a new process, which may be killed. Returns None if it was.

    Otherwise, returns the seconds that the sweep took after its first batch, and the number of its changes to the disk.
    """
    ours, theirs = os.pipe()
    if (pid := os.fork()) == 0:
        try:
            _child(keys, path, devices, seconds, changes, theirs)
            os._exit(0)
        except BaseException:
            traceback.print_exc()
            os._exit(1)
    os.close(theirs)
    with os.fdopen(ours) as pipe:
        code, said = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), pipe.read()
    if code > 0:
        raise RuntimeError(f"A sweep failed in {path}.")
    return None if code else json.loads(said)


def finished(path, references):
    """Count the finished runs or cells in a store, and check their bits against the uninterrupted store's."""
    if not finish_swap(path).exists():
        return 0
    store, count = Store(path), 0
    for part in range(store.chunking.count):
        if (found := store.read(part)) is not None:
            expected, done = references[store.attrs["request"]].read(part), found["status"] >= 0
            if any(found[name][done].tobytes() != expected[name][done].tobytes() for name in expected):
                raise RuntimeError(f"Part {part} of {path} has other bits than an undisturbed run.")
            count += int(done.sum())
    return count


def kill(folder, first, keys, kills, rng):
    """Kill and resume one sweep until it has been killed `kills` times, and count how the attempts ended."""
    start, whole, fresh, path = (folder / f"{name}.zarr" for name in ("start", "whole", "fresh", "killed"))
    if first:
        attempt(first, start)
        shutil.copytree(start, whole)
    _, changes = attempt(keys, whole)
    request = json.loads(Store(whole).attrs["request"])
    seconds, _ = attempt({key: value for key, value in request.items() if key != "model"}, fresh)
    references = {store.attrs["request"]: store for store in map(Store, [fresh, *[start] * bool(first)])}
    ends, total = Counter(), finished(whole, references)
    while ends["killed"] < kills:
        shutil.rmtree(path, ignore_errors=True)
        if first:
            shutil.copytree(start, path)
        done = finished(path, references)
        for number in itertools.count():
            when = rng.choice([{"seconds": rng.uniform(0.001, 0.7 * seconds)}, {"changes": rng.integers(changes // 2)}])
            is_last = ends["killed"] == kills or done == total or number > 30
            ended = attempt(keys, path, rng.integers(1, 4), **{} if is_last else when)
            before, done = done, finished(path, references)
            if done < before or (ended and done < total):
                raise RuntimeError(f"{path} lost results: it had {before}, and has {done} of {total}.")
            ends["finished" if ended else "killed"] += 1
            if ended:
                break
            ends["killed while partly filled"] += before < done < total
    return ends


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kills", type=int, nargs="?", default=1000)
    kills, rng = parser.parse_args().kills, np.random.default_rng(0)
    for name, (first, keys) in SWEEPS.items():
        with tempfile.TemporaryDirectory() as folder:
            ends = kill(Path(folder), first, keys, kills // len(SWEEPS), rng)
        print(f"{name}: {dict(ends)}; no bit changed", flush=True)


if __name__ == "__main__":
    main()
