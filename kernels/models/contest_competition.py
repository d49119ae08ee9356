"""Contest competition evolving in a bean weevil, with a parasitoid (Tuda & Iwasa 1998). A step is a generation.

Genotype i has x[i] adults, and a fraction q[i] of its larvae are of the contest type. The genotypes are a list of
numbers, not an array, so that each is vectorised across runs. C and N are the eggs of the contest and scramble types.
Equation numbers are the paper's.
"""

import jax.numpy as jnp
from jax import Array

from sweep.kernels.draws import Rng
from sweep.kernels.maths import bisect, ratio
from sweep.kernels.model import Model, Param, Params, State


def shares(p: Params) -> list[Array | float]:
    """Each genotype's fraction q of contest larvae. A lone genotype keeps q0: nothing evolves."""
    return [i / (p.genotypes - 1) for i in range(p.genotypes)] if p.genotypes > 1 else [p.q0]


def contest_fitness(C: Array | float, p: Params) -> Array:
    """The fitness of the contest type (eq. 3), which tends to fecundity * h_C as C goes to 0."""
    larvae = p.h_C * C / p.beans
    return p.fecundity * p.h_C * ratio(-jnp.expm1(-larvae), larvae, 1.0)


def uncontested(C: Array | float, p: Params) -> Array:
    """The fraction of beans with no contest larva."""
    return jnp.exp(-p.h_C * C / p.beans)


def scramble_fitness(C: Array | float, N: Array | float, p: Params) -> Array:
    """The scramble type's fitness (eq. 14). At a bean size of 1 it is eq. 4: a contest larva leaves no room."""

    def survival(room: Array) -> Array:
        return jnp.exp(p.h_N * jnp.expm1(-p.beta / room) * N / p.beans + p.beta * (room - 1) / room)

    periphery = jnp.where(p.bean_size > 1, survival(jnp.where(p.bean_size > 1, p.bean_size - 1, 1)), 0)
    free = uncontested(C, p)
    return p.fecundity * p.h_N * (free * survival(p.bean_size) + (1 - free) * periphery)


def starting_genotypes(p: Params) -> list[Array]:
    """The genotypes' starting frequencies, which fall off as exp(-mu i), with mu solved so that the mean of q is q0."""
    q = jnp.asarray(shares(p))

    def weights(mu: Array) -> Array:
        raw = jnp.exp(-mu * jnp.arange(p.genotypes) + jnp.minimum(mu, 0) * (p.genotypes - 1))
        return raw / raw.sum()

    mixed = weights(bisect(lambda mu: (weights(mu) * q).sum() - p.q0, -40.0, 40.0))
    return list(jnp.where((p.q0 == 0) | (p.q0 == 1), q == p.q0, mixed))


def init(p: Params, rng: Rng) -> State:
    return {"x": [p.H0 * share for share in starting_genotypes(p)], "P": p.P0}


def step(state: State, p: Params, t: Array, rng: Rng) -> State:
    """Larvae compete within beans, and then hosts are lost to parasitoids and to removal."""
    x, q = state["x"], shares(p)
    contest = sum(q_i * x_i for q_i, x_i in zip(q, x, strict=True))
    scramble = sum((1 - q_i) * x_i for q_i, x_i in zip(q, x, strict=True))
    C, N = p.fecundity * contest, p.fecundity * scramble  # eq. 2
    w_C, w_N = contest_fitness(C, p), scramble_fitness(C, N, p)
    if p.timing == "after_competition":
        vulnerable = contest * w_C + scramble * w_N  # eq. 12
    else:
        vulnerable = contest * w_C + N * p.h_N * uncontested(C, p)  # eq. 13b
    survival = jnp.exp(-p.a * state["P"]) * (1 - p.removal)  # eqs. 9-11
    return {
        "x": [x_i * (q_i * w_C + (1 - q_i) * w_N) * survival for q_i, x_i in zip(q, x, strict=True)],  # eq. 5
        "P": p.s_P * -jnp.expm1(-p.a * state["P"]) * vulnerable,
    }


def outputs(state: State, p: Params) -> State:
    """The adult hosts H, the parasitoids P, and the hosts' mean q, which is NaN if there are none."""
    H = sum(state["x"])  # eq. 1
    contest = sum(q_i * x_i for q_i, x_i in zip(shares(p), state["x"], strict=True))
    return {"H": H, "P": state["P"], "q_mean": ratio(contest, H, jnp.nan)}


def stable_q(state: State, p: Params) -> Array:
    """The evolutionarily stable q with no parasitoid (eqs. 6-8 and B1-B3); NaN where neither type persists."""
    needed = 1 / (1 - p.removal)
    C = bisect(lambda C: contest_fitness(C, p) - needed, 0.0, p.fecundity * p.beans)  # eq. B2a
    C = jnp.where(contest_fitness(0.0, p) > needed, C, 0)
    log_N = bisect(lambda log_N: scramble_fitness(C, jnp.exp(log_N), p) - needed, -30.0, 30.0)  # eq. B2b
    N = jnp.where(scramble_fitness(C, 0.0, p) > needed, jnp.exp(log_N), 0)
    return ratio(C, C + N, jnp.nan)


model = Model(
    doc="Contest competition evolving in a bean weevil, with a parasitoid (Tuda & Iwasa 1998)",
    init=init,
    step=step,
    outputs=outputs,
    events={"time_to_half": lambda state, p, t: outputs(state, p)["q_mean"] >= 0.5},
    measures={"stable_q": stable_q},
    rules={
        "Eq. 13 holds only for small beans: with timing=before_scramble, keep bean_size=1": (
            lambda p: (p.timing != "before_scramble") | (p.bean_size == 1)
        )
    },
    time_unit="generation",
    steps=200,
    params={
        "fecundity": Param(17.6, low=0, doc="fecundity (lambda)", unit="eggs/adult"),
        "h_C": Param(0.86, low=0, high=1, doc="hatching and survival of contest larvae"),
        "h_N": Param(1.0, low=0, high=1, doc="hatching and survival of scramble larvae"),
        "beta": Param(0.234, above=0, doc="strength of scramble competition", unit="1/larva"),
        "beans": Param(90.0, above=0, doc="beans (m)"),
        "genotypes": Param(11, low=1, high=101, structural=True, doc="genotypes (n)"),
        "H0": Param(60.0, low=0, doc="starting hosts", unit="adults"),
        "q0": Param(0.03, low=0, high=1, doc="starting mean q"),
        "P0": Param(10.0, low=0, doc="starting parasitoids", unit="adults"),
        "a": Param(0.03, low=0, doc="attack rate", unit="1/parasitoid"),
        "s_P": Param(0.9, low=0, high=1, doc="survival of parasitoid larvae"),
        "removal": Param(0.0, low=0, high=1, doc="share of adults removed (R)"),
        "bean_size": Param(1.0, low=1, doc="relative bean size (k)"),
        "timing": Param(
            "after_competition",
            choices=("after_competition", "before_scramble"),
            doc="when parasitoids attack: eq. 12 or eq. 13",
        ),
    },
    about={
        "H": ("hosts", "adults"),
        "P": ("parasitoids", "adults"),
        "q_mean": ("mean share of contest larvae", ""),
        "time_to_half": ("time to q = 0.5", "generation"),
        "stable_q": ("evolutionarily stable q", ""),
    },
)
