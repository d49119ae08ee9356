"""A user's program, for mypy to read. It is never run."""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import sweep
from sweep.types import GridAxis, Observe, SolverOptions


def step(state: sweep.State, p: sweep.Params, t: int, rng: sweep.Rng) -> sweep.State:
    return {"N": rng.poisson(p.r * state["N"])}


def step_with_no_rng(state: sweep.State, p: sweep.Params, t: int) -> sweep.State:
    return state


def sound_programs(table: pd.DataFrame) -> None:
    model = sweep.Model(init=lambda p, rng: {"N": 1.0}, step=step, params={"r": 2.0}, prepare=lambda p: {"q": p.r})
    solver: SolverOptions = {"stiff": True, "rtol": 1e-8}
    sweep.Model(
        init=lambda p, rng: {"N": jnp.ones(3)},
        rates=lambda state, p, t, past: {"N": past["laid"]["N"] - state["N"]},
        delays={"laid": lambda p: p.tau},
        events={"gone": lambda state, p, t: state["N"].sum() < 1},
        params={"tau": sweep.Param(1.0, above=0)},
        solver=solver,
    )
    sweep.Transition(lambda state, p, t: p.d * state["N"], {"N": -1})
    axis: GridAxis = {"geomspace": [0.01, 2, 47], "include": [0]}
    observe: Observe = [
        "final",
        {"cv": {"end": 9}},
        {"mean": {"start": 100}},
        {"equilibria": {"within": {"N": (0, 10)}}},
    ]
    ds = sweep.run(
        model,
        params={"K": 100, "A": {"table": "A.csv"}, "B": [[1, 2], [3, 4]], "rain": {"series": table, "beyond": "hold"}},
        grid={"r": axis, "s": [1, 2.5], "t": np.arange(3), "u": range(4), "bean": {"cases": {"azuki": {"r": 3}}}},
        sample={"n": 100, "ranges": {"r": [1, 3], "K": {"log": (1, 100)}}},
        replicates={"of": "gone", "sem": 2},
        observe=observe,
        summary={"quantiles": []},
        figures={"map": {"kind": "heatmap", "band": [0.05, 0.95]}},
        cluster={"time": "1:00:00", "sbatch": {"qos": "long"}},
    )
    sweep.run(model, sample=ds, threshold={"parameter": "r", "between": [0, 1], "of": "gone"})
    sweep.run(model, sample={"table": ds, "state": "last"}, derivatives={"of": ["N_final"], "to": "r"})
    sweep.plot(
        ds, kind="lines", band="none", select={"r": {"between": [0, 1]}, "s": 2.5, "t": [0, 1]}, yscale="log"
    ).savefig("figure.png")
    sweep.fit(model, table, method="mcmc", free={"r": 1.0, "K": {"start": 9, "prior": {"lognormal": [0, 1]}}})


def mistakes(model: sweep.Model) -> None:
    sweep.Model(params={}, step=step_with_no_rng)  # type: ignore
    sweep.Model(params={}, solver={"stif": True})  # type: ignore
    sweep.run(model, solver={"method": "leaps"})  # type: ignore
    sweep.run(model, precision="double")  # type: ignore
    sweep.run(model, grid={"r": {"linspce": [0, 1, 5]}})  # type: ignore
    sweep.run(model, observe=[{"mean": {"strat": 100}}])  # type: ignore
    sweep.run(model, observe=[{"meen": {"variables": "N"}}])  # type: ignore
    sweep.run(model, sample={"n": 10, "range": {"r": [0, 1]}})  # type: ignore
    sweep.run(model, params={"rain": {"series": [1, 2], "beyond": "keep"}})  # type: ignore
    sweep.run(model, threshold={"parameter": "r", "betwen": [0, 1]})  # type: ignore
    sweep.fit(model, "a.csv", method="mcm")  # type: ignore
    sweep.fit(model, "a.csv", free={"r": {"strat": 1.0}})  # type: ignore
    sweep.plot("a.zarr", select={"r": {"betwen": [0, 1]}})  # type: ignore
    sweep.plot("a.zarr", kind="heat")  # type: ignore
