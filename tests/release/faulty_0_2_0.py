"""Requests that release 0.2.0 got WRONG, with the stores that it made of them, in `0.2.0-faulty.zip`.

They are kept to show that such a store is never returned as a result. With the release (commit 9a078b7, on JAX 0.12.1)
on the path, from an empty folder: python -m tests.release.faulty_0_2_0

The counts are worked out from the models' closed forms.
"""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import sweep

HERE = "tests.release.faulty_0_2_0"

halving = sweep.Model(
    init=lambda p, rng: {"N": 1.0, "r": p.r0},
    rates=lambda state, p, t: {"N": state["r"] * state["N"]},
    step=lambda state, p, t, rng: {"N": state["N"], "r": state["r"] / 2},
    params={"r0": 1.0},
    steps=3,
)


def _add_up(state, p, t, rng):
    return {"N": jax.lax.fori_loop(0, 3, lambda k, n: n + state["R"][k], state["N"]), "R": state["R"] + 1}


looping = sweep.Model(init=lambda p, rng: {"N": 0.0, "R": p.a + jnp.zeros(3)}, step=_add_up, params={"a": 0.0}, steps=3)


def _fished(state, p, t):
    is_open = (t % 1 >= 0.35) & (t % 1 < 0.6)
    return {"N": 0.5 * state["N"] * (1 - state["N"] / 100) - jnp.where(is_open, p.F, 0) * state["N"]}


fishery = sweep.Model(init=lambda p, rng: {"N": 50.0}, rates=_fished, params={"F": 1.0}, steps=10)
wrapping = sweep.Model(
    init=lambda p, rng: {"n": 0}, step=lambda state, p, t, rng: {"n": state["n"] + 1_000_000_000}, params={}, steps=3
)
boom_and_bust = sweep.Model(
    init=lambda p, rng: {"N": 10.0},
    rates=lambda state, p, t: {"N": jnp.where(t < p.T, p.r, -p.d) * state["N"]},
    params={"r": 0.3, "d": 0.2, "T": 8.4},
)
burnt = sweep.Model(
    init=lambda p, rng: {"stand": p.age},
    step=lambda state, p, t, rng: {"stand": state["stand"] + 1},
    params={"age": sweep.Param(0.0, unit="years since fire")},
    about={"stand": ("age of the stand", "years since fire")},
    time_unit="days since 2020-03-01",
    steps=2,
)

SWEEPS = {
    "halving": {"model": f"{HERE}:halving"},
    "looping": {"model": f"{HERE}:looping", "grid": {"a": [0, 1]}},
    "fishery": {"model": f"{HERE}:fishery", "grid": {"F": [0, 0.5, 1, 2, 4]}, "observe": ["final"]},
    "wrapping": {"model": f"{HERE}:wrapping"},
}
_TIMES = np.arange(20)
COUNTS = pd.DataFrame(
    {"t": _TIMES, "N": 10 * np.exp(0.3 * np.minimum(_TIMES, 8.4) - 0.2 * np.maximum(_TIMES - 8.4, 0))}
)
FIT = {
    "model": f"{HERE}:boom_and_bust",
    "data": COUNTS,
    "method": "trajectory",
    "time": "t",
    "columns": {"N": "N"},
    "transform": "log",
    "free": {"r": 0.2, "d": 0.1, "T": 5.0},
}
UNREADABLE = {"model": f"{HERE}:burnt", "grid": {"age": [0, 5]}}

if __name__ == "__main__":
    for name, keys in SWEEPS.items():
        print(sweep.run(**keys, output=f"{name}.zarr", figures=False).load())
    print(sweep.fit(**FIT, output="fit.zarr", figures=False)["estimate"])
    try:
        sweep.run(**UNREADABLE, output="burnt.zarr", figures=False)
    except sweep.SweepError as error:
        print(error)
    shutil.make_archive(str(Path(__file__).with_name(f"{sweep.__version__}-faulty")), "zip")
