"""Exact transitions and delays. In each grid of transitions, the last cell has ten times as many as the first."""

from functools import partial

import jax.numpy as jnp
import numpy as np

import sweep
from examples.blowflies import model as blowflies
from sweep import Transition

from .race import Race, ours, peer, same_distribution

CELLS = 16
_places = np.random.default_rng(0).uniform(0, 10, (20, 2))
_nearness = np.exp(-np.linalg.norm(_places[:, None] - _places, axis=-1) / 3) * (1 - np.eye(20))
MOVES = (0.5 * _nearness / _nearness.sum(1, keepdims=True)).astype(np.float32)  # per capita, from patch to patch

sir = sweep.Model(
    init=lambda p, rng: {"x": p.K - 1, "y": 1.0},
    transitions={
        "infection": Transition(lambda state, p, t: 1.5 * state["x"] * state["y"] / p.K, {"x": -1, "y": 1}),
        "recovery": Transition(lambda state, p, t: 0.5 * state["y"], {"y": -1}),
    },
    params={"K": 1000.0},
)
lotka_volterra = sweep.Model(
    init=lambda p, rng: {"x": p.K, "y": jnp.floor(p.K / 2)},
    transitions={
        "birth": Transition(lambda state, p, t: state["x"], {"x": 1}),
        "predation": Transition(lambda state, p, t: state["x"] * state["y"] / p.K, {"x": -1, "y": 1}),
        "death": Transition(lambda state, p, t: state["y"], {"y": -1}),
    },
    params={"K": 1000.0},
)
logistic = sweep.Model(
    init=lambda p, rng: {"x": p.K},
    transitions={
        "birth": Transition(lambda state, p, t: 2 * state["x"], {"x": 1}),
        "death": Transition(lambda state, p, t: state["x"] + state["x"] ** 2 / p.K, {"x": -1}),
    },
    params={"K": 100.0},
)


def _move(state, p, index):
    source, target = index
    return {"n": jnp.zeros(20).at[source].add(-1).at[target].add(1)}


patches = sweep.Model(
    init=lambda p, rng: {"n": jnp.full(20, p.K)},
    transitions={
        "birth": Transition(lambda state, p, t: 2 * state["n"], {"n": 1}),
        "death": Transition(lambda state, p, t: state["n"] + state["n"] ** 2 / p.K, {"n": -1}),
        "move": Transition(lambda state, p, t: state["n"][:, None] * MOVES, _move),
    },
    outputs=lambda state, p: {"x": state["n"].sum()},
    params={"K": 100.0},
)

# Each entry is (model, title, smallest K, replicates, steps).
MODELS = {
    "sir": (sir, "An SIR epidemic from one case", 1000, 1024, 40),
    "lotka_volterra": (lotka_volterra, "Lotka–Volterra", 200, 256, 10),
    "birth_death": (logistic, "Logistic births and deaths", 50, 256, 50),
    "moves": (patches, "20 patches, with moves between any two", 10, 64, 4),
}


def exact(name):
    """Race exact transitions against other simulators. Every contender gives x at each integer time."""
    model, title, least, replicates, steps = MODELS[name]
    sizes = np.geomspace(least, 10 * least, CELLS).round()
    observe = [{"trajectory": {"variables": ["x"]}}]
    work = ours("x", model=model, grid={"K": sizes}, replicates=replicates, steps=steps, observe=observe)
    arguments = name, sizes, replicates, steps
    peers = {
        "Numba, `prange`": (peer("gillespie", "with_prange", *arguments), None),
        "Numba, a thread and a NumPy Generator a cell": (
            peer("gillespie", "with_generators", *arguments),
            2 if name == "moves" else 3,
        ),
    }
    if name != "moves":
        peers["rebop"] = peer("simulators", "with_rebop", *arguments), 1
        peers["GillesPy2, C++"] = peer("simulators", "with_gillespy2", *arguments), 1
    return Race(f"{title}, {CELLS * replicates:,} runs", work, peers, _agree_at_the_end)


def _agree_at_the_end(a, b):
    return same_distribution(a[..., -1], b[..., -1])


def delays():
    """Race a delay equation against jitcdde, at equal accuracy.

    ecosweep has its default tolerance, and jitcdde the loosest at which it is nearly as accurate.
    """
    from .peers import simulators

    grid = {"tau": np.linspace(2.1, 30, 64), "P": np.linspace(1, 12, 64)}
    cells = np.stack(np.meshgrid(*grid.values(), indexing="ij"), -1).reshape(-1, 2)
    steps = 200
    work = ours("N", model=blowflies, grid=grid, steps=steps)
    solve = simulators.blowflies_by_jitcdde({name: param.default for name, param in blowflies.params.items()})
    few = slice(None, None, 67)
    reference = solve(cells[few], steps, 1e-11)

    def error(adults):
        """Return the median over cells of the largest relative error, as chaotic cells magnify any error."""
        return np.median(abs(adults / reference - 1).max(1))

    own = error(work().reshape(len(cells), -1)[few])
    tolerances = (1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 3e-6, 1e-6, 3e-7)
    rtol = next((rtol for rtol in tolerances if error(solve(cells[few], steps, rtol)) <= 1.5 * own), 1e-7)
    peers = {f"a jitcdde loop, rtol {rtol:g}": (lambda: lambda: solve(cells, steps, rtol), 20)}
    title = f"Blowflies over delay and fecundity, {len(cells):,} runs, to an error of {own:.0e}"
    return Race(title, work, peers, lambda a, b: error(b.reshape(len(cells), -1)[few]) < 5 * own)


TRANSITIONS = {name: partial(exact, name) for name in MODELS} | {"delays": delays}
