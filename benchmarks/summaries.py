"""What it costs to summarise runs, beside what it costs to simulate them."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import sweep

from .race import SCRATCH, Race, peer

RELEASE = "29e90f6"  # 0.3.0, in which the host added up every run
RATES = np.linspace(0.5, 1.9, 250)
REPLICATES = 2000
STEPS = 200

noisy_ricker = sweep.Model(
    init=lambda p, rng: {"N": 50.0},
    step=lambda state, p, t, rng: {"N": state["N"] * jnp.exp(p.r * (1 - state["N"] / 100) + 0.1 * rng.normal())},
    params={"r": 1.0},
)


def _last_means(observer, quantiles):
    """Return each cell's mean at the last step, and its standard error."""
    keys = {"grid": {"r": RATES}, "replicates": REPLICATES, "steps": STEPS, "observe": [observer], "progress": False}
    ds = sweep.run(noisy_ricker, **keys, summary={"quantiles": quantiles})
    if observer == "final":
        return ds["N_final_mean"].values, ds["N_final_sem"].values
    return ds["N_mean"].values[:, -1], ds["N_sem"].values[:, -1]


def _agree(a, b):
    return np.mean(abs(a[0] - b[0]) < 4 * np.hypot(a[1], b[1])) > 0.98 and np.allclose(a[1], b[1], rtol=0.2)


def trajectories():
    peers = {
        "a summary of `final`": (lambda: partial(_last_means, "final", []), 1 / 2.5),
        "Numba with Generators, adding up as it goes": (peer("summaries", "ricker", RATES, REPLICATES, STEPS), 2.5),
    }
    return Race("A summary of 500,000 trajectories", partial(_last_means, "trajectory", []), peers, _agree)


def quantiles():
    levels = [0.025, 0.5, 0.975]
    peers = {"a summary of `final`": (lambda: partial(_last_means, "final", levels), 1 / 5)}
    return Race("The same with three quantiles", partial(_last_means, "trajectory", levels), peers, _agree)


def _overheads_of(folder):
    script = Path(__file__).with_name("overheads.py")
    printed = subprocess.check_output([sys.executable, "-P", script], env=os.environ | {"PYTHONPATH": str(folder)})
    return json.loads(printed)


def overheads():
    """Print the overheads of this checkout and of release 0.3.0, which is taken from the git history.

    Each version is timed in a process of its own.
    """
    root = Path(__file__).parents[1]
    release = Path(SCRATCH.name, "release")
    release.mkdir()
    archive = subprocess.check_output(["git", "archive", RELEASE], cwd=root)
    subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
    ours, theirs = _overheads_of(root), _overheads_of(release)
    print("\n| On one core | Nanoseconds | In 0.3.0 | Our lead |\n|---|---|---|---|")
    for work, nanoseconds in ours.items():
        print(f"| {work} | {nanoseconds:.3g} | {theirs[work]:.3g} | {theirs[work] / nanoseconds:.3g}× |")


SUMMARIES = {f.__name__: f for f in (trajectories, quantiles)}
