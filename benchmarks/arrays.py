"""Models with arrays for states, written as a user would write them. `peers/arrays.py` has each in Numba."""

import jax.numpy as jnp
import numpy as np

import sweep

_random = np.random.default_rng(0)
YEARS = (_random.uniform(0, 0.5, (4, 6, 6)) + 0.1 * np.eye(6)).astype(np.float32)
RIVALRY = (np.eye(20) + _random.uniform(0, 0.1, (20, 20))).astype(np.float32)
SURVIVAL = np.linspace(0.9, 0.6, 30, dtype=np.float32)
_places = _random.uniform(0, 10, (50, 2))
_nearness = np.exp(-np.linalg.norm(_places[:, None] - _places, axis=-1))
DISPERSAL = (_nearness / _nearness.sum(0)).astype(np.float32)
SEEDED = _random.uniform(20, 30, (32, 32)).astype(np.float32)


def stages(n, p, rng):
    n = p.x * jnp.asarray(YEARS)[(rng.uniform() * 4).astype(int)] @ n
    return n / (1 + n.sum() / 1000)


def species(n, p, rng):
    return n * jnp.exp(p.x * (1 - RIVALRY @ n) + 0.1 * rng.normal(20))


def ages(n, p, rng):
    born = rng.poisson(p.x * n[2:].sum() / (1 + n.sum() / 2000))
    return jnp.roll(rng.binomial(n, SURVIVAL), 1).at[0].set(born)


def patches(n, p, rng):
    return DISPERSAL @ (n * jnp.exp(p.x * (1 - n / 100) + 0.1 * rng.normal(50)))


def lag(n, p, rng):
    return jnp.roll(n, 1).at[0].set(0.8 * n[0] + 2 * p.x * n[-1] * jnp.exp(-n[-1] / 400 + 0.1 * rng.normal()))


def _array_model(step, start):
    return sweep.Model(
        init=lambda p, rng: {"n": start},
        step=lambda state, p, t, rng: {"n": step(state["n"], p, rng)},
        outputs=lambda state, p: {"total": state["n"].sum()},
        params={"x": 1.0},
    )


def _disperse(n):
    neighbours = jnp.roll(n, 1, 0) + jnp.roll(n, -1, 0) + jnp.roll(n, 1, 1) + jnp.roll(n, -1, 1)
    return 0.6 * n + 0.1 * neighbours


def _lattice_step(state, p, t, rng):
    H, P = state["H"], state["P"]
    escape = jnp.exp(-0.05 * P)
    return {"H": _disperse((1 + p.x) * H * escape / (1 + H / 50)), "P": _disperse(H * (1 - escape))}


def _food_chain(state, p, t):
    n = state["n"]
    eaten = jnp.array([5.0, 0.1]) * n[:-1] * n[1:] / (1 + jnp.array([1.5, 2.0]) * n[:-1])
    own = jnp.array([p.x * n[0] * (1 - n[0]), -0.4 * n[1], -0.01 * n[2]])
    return {"n": own.at[:-1].add(-eaten).at[1:].add(eaten)}


lattice = sweep.Model(
    init=lambda p, rng: {"H": SEEDED, "P": SEEDED.T / 2},
    step=_lattice_step,
    outputs=lambda state, p: {"total": state["H"].sum()},
    params={"x": 1.0},
)
chain = sweep.Model(
    init=lambda p, rng: {"n": np.array([0.8, 0.2, 8.0])},
    rates=_food_chain,
    outputs=lambda state, p: {"total": state["n"].sum()},
    params={"x": 1.0},
)

# Each entry is (model, description, runs, steps).
MODELS = {
    "stages": (_array_model(stages, np.full(6, 10.0)), "A 6-stage matrix picked each year", 2**18, 500),
    "species": (_array_model(species, np.full(20, 0.1)), "20 competing species", 2**15, 300),
    "lattice": (lattice, "Hosts and parasitoids on a 32 × 32 lattice", 2**11, 400),
    "ages": (_array_model(ages, np.full(30, 50.0)), "30 binomial age classes", 2**14, 200),
    "patches": (_array_model(patches, np.full(50, 50.0)), "50 connected patches", 2**14, 250),
    "lag": (_array_model(lag, np.full(32, 100.0)), "A 32-step lag", 2**18, 500),
    "chain": (chain, "An ODE for a food chain of 3", 2**16, 200),
}
WITHOUT_DRAWS = ("lattice", "chain")
