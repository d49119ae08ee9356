"""Hairy and glabrous plants in patches, eaten by a beetle that chooses its diet (Sato, Ito & Kudoh 2017).

A step is a year, f is the frequency of hairy plants in a patch, and equation numbers are the paper's.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from sweep.kernels.draws import Rng
from sweep.kernels.maths import bisect, ratio
from sweep.kernels.model import Model, Param, Params, State

MORPHS = ("hairy", "glabrous")


def acceptance(f: Array | float, p: Params) -> Array:
    """D(f): the probability that a beetle eats a hairy plant it meets (eq. 3). With e >= h it always does."""
    threshold = 1 - ratio(p.s * p.e, p.h - p.e, 0.0)  # eq. 2
    return jnp.where(p.h > p.e, jax.nn.sigmoid(p.alpha * (f - threshold)), 1.0)


def damage(f: Array | float, p: Params) -> State:
    """The fraction of a plant that is eaten, for each morph (eq. 5)."""
    D = acceptance(f, p)
    glabrous = p.v / (p.s + (1 - f) + f * p.h * D)
    return {"hairy": glabrous * D, "glabrous": glabrous}


def fecundity(f: Array | float, p: Params) -> State:
    """Each morph's offspring per plant (eq. 7)."""
    lost = damage(f, p)
    return {
        "hairy": p.R * jnp.maximum(1 - lost["hairy"] - p.c, 0),
        "glabrous": p.R * jnp.maximum(1 - lost["glabrous"], 0),
    }


def survival(f: Array | float, p: Params) -> State:
    """Each morph's probability of survival: 1 minus the mortality of eq. 6."""
    return {morph: 1 - jnp.minimum(p.m_c + p.m_d * lost, 1) for morph, lost in damage(f, p).items()}


def recruits(plants: State, f: Array | float, p: Params, patches: ArrayLike) -> State:
    """The mean recruits to each patch (eq. 8): its own offspring that stay, and its part of those that disperse.

    The patches lie along the last axis, and dispersing offspring are divided among `patches` of them.
    """
    offspring = {morph: seeds * plants[morph] for morph, seeds in fecundity(f, p).items()}
    shared = p.d * jnp.stack(list(offspring.values())).sum(-1, keepdims=True) / patches
    return {morph: (1 - p.d) * own + part for (morph, own), part in zip(offspring.items(), shared, strict=True)}


def frequency(plants: State, empty: float = 0.0) -> Array:
    """The frequency of hairy plants, or `empty` where there are no plants."""
    return ratio(plants["hairy"], plants["hairy"] + plants["glabrous"], empty)


def init(p: Params, rng: Rng) -> State:
    # A patch of Poisson size, each plant hairy with probability f0, is two independent Poisson counts.
    return {
        "hairy": rng.poisson(p.patch_size * p.f0, p.patches),
        "glabrous": rng.poisson(p.patch_size * (1 - p.f0), p.patches),
    }


def step(state: State, p: Params, t: Array, rng: Rng) -> State:
    """Add Poisson recruits to each patch, and then draw the survivors of old and new plants together."""
    f = frequency(state)
    arriving, surviving = recruits(state, f, p, f.size), survival(f, p)
    return {morph: rng.binomial(state[morph] + rng.poisson(arriving[morph]), surviving[morph]) for morph in MORPHS}


def outputs(state: State, p: Params) -> State:
    """Each morph's total over the patches, the overall frequency of hairy plants, and the mean size of a patch."""
    totals = {morph: state[morph].sum() for morph in MORPHS}
    return {**totals, "frequency": frequency(totals, jnp.nan), "mean_patch": sum(totals.values()) / p.patches}


def advantage(f: Array | float, p: Params) -> Array:
    """The advantage of hairs: the damage that they save, minus their cost (eq. 7b minus eq. 7a, per plant, over R)."""
    lost = damage(f, p)
    return lost["glabrous"] - lost["hairy"] - p.c


def both_invade(state: State, p: Params) -> Array:
    """Whether each morph has the advantage when it is rare."""
    return (advantage(0.0, p) > 0) & (advantage(1.0, p) < 0)


def equilibrium(state: State, p: Params) -> Array:
    """The stable frequency at which the morphs are equally fecund.

    Where there is none, it is 1 if hairy plants can invade, and otherwise 0.
    """
    inside = bisect(lambda f: advantage(f, p), 0.0, 1.0)
    return jnp.where(both_invade(state, p), inside, advantage(0.0, p) > 0)


def relative_fitness(morph: str, p: Params) -> Array:
    """A morph's fecundity over the mean, in a patch at frequency f0."""
    seeds = fecundity(p.f0, p)
    return ratio(seeds[morph], p.f0 * seeds["hairy"] + (1 - p.f0) * seeds["glabrous"], jnp.nan)


def log_likelihood(before: State, after: State, p: Params) -> Array:
    """Each patch's log-likelihood, given last year's counts: binomial survivors plus surviving Poisson recruits.

    A count that is missing (NaN) adds nothing, and nor does a patch that lacks either of last year's counts.
    """
    seen = ~np.isnan(before["hairy"] + before["glabrous"])
    plants = {morph: np.where(seen, before[morph], 0) for morph in MORPHS}
    f = frequency(plants)
    arriving, surviving = recruits(plants, f, p, np.maximum(seen.sum(-1, keepdims=True), 1)), survival(f, p)
    total = jnp.zeros(seen.size)
    for morph in MORPHS:
        used = np.flatnonzero(seen & ~np.isnan(after[morph]))
        n, m = plants[morph].ravel()[used], after[morph].ravel()[used]
        # One term for each patch and each possible number k of survivors.
        terms = np.minimum(n, m).astype(int) + 1
        patch = np.repeat(np.arange(used.size), terms)
        k = np.arange(terms.sum()) - np.repeat(np.cumsum(terms) - terms, terms)
        with jax.ensure_compile_time_eval():
            ways = gammaln(n[patch] + 1) - gammaln(k + 1.0) - gammaln(n[patch] - k + 1) - gammaln(m[patch] - k + 1)
        s = jnp.clip(surviving[morph].ravel()[used], 1e-12, 1 - 1e-12)
        mean = jnp.maximum(arriving[morph].ravel()[used] * s, 1e-100)
        term = ways + k * (jnp.log(s) - jnp.log1p(-s) - jnp.log(mean))[patch]
        peak = jax.lax.stop_gradient(jax.ops.segment_max(term, patch, used.size, indices_are_sorted=True))
        rest = jax.ops.segment_sum(jnp.exp(term - peak[patch]), patch, used.size, indices_are_sorted=True)
        total = total.at[used].add(peak + jnp.log(rest) + n * jnp.log1p(-s) + m * jnp.log(mean) - mean)
    return total.reshape(seen.shape)


model = Model(
    doc="Hairy and glabrous plants in patches, and a beetle that chooses its diet (Sato, Ito & Kudoh 2017)",
    init=init,
    step=step,
    outputs=outputs,
    measures={
        "equilibrium": equilibrium,
        "acceptance": lambda state, p: acceptance(p.f0, p),
        "damage_hairy": lambda state, p: damage(p.f0, p)["hairy"],
        "damage_glabrous": lambda state, p: damage(p.f0, p)["glabrous"],
        "fitness_hairy": lambda state, p: relative_fitness("hairy", p),
        "fitness_glabrous": lambda state, p: relative_fitness("glabrous", p),
    },
    outcomes={
        "polymorphism": {
            "coexistence": both_invade,
            "hairy_only": lambda state, p: advantage(0.0, p) > 0,
            "glabrous_only": lambda state, p: advantage(1.0, p) <= 0,
            "start_decides": lambda state, p: True,
        }
    },
    log_likelihood=log_likelihood,
    time_unit="year",
    steps=10,
    # Table 1.
    params={
        "h": Param(1.81, above=0, doc="handling time of hairy over glabrous plants"),
        "e": Param(0.58, low=0, doc="energy from hairy over glabrous plants"),
        "s": Param(1.88, above=0, doc="search time over handling time"),
        "alpha": Param(2.52, low=0, doc="accuracy of diet choice"),
        "v": Param(2.57, low=0, doc="herbivory pressure"),
        "R": Param(12.87, low=0, doc="offspring of an undamaged plant", unit="1/year"),
        "c": Param(0.22, low=0, high=1, doc="cost of defence"),
        "d": Param(0.10, low=0, high=1, doc="share of offspring that disperse"),
        "m_c": Param(0.75, low=0, high=1, doc="mortality without damage", unit="1/year"),
        "m_d": Param(0.0, low=0, doc="mortality for each unit of damage", unit="1/year"),
        "patches": Param(1000, low=1, high=10**6, structural=True, doc="patches"),
        "patch_size": Param(10.03, low=0, doc="mean starting patch size", unit="plants"),
        "f0": Param(0.5, low=0, high=1, doc="starting frequency of hairy plants"),
    },
    about={
        "hairy": ("hairy plants", "plants"),
        "glabrous": ("glabrous plants", "plants"),
        "frequency": ("frequency of hairy plants", ""),
        "mean_patch": ("mean patch size", "plants"),
        "equilibrium": ("equilibrium frequency of hairy plants", ""),
        "acceptance": ("chance of eating a hairy plant, at f0", ""),
        "damage_hairy": ("damage to hairy plants", "share of leaf"),
        "damage_glabrous": ("damage to glabrous plants", "share of leaf"),
        "fitness_hairy": ("relative fitness of hairy plants", ""),
        "fitness_glabrous": ("relative fitness of glabrous plants", ""),
        "polymorphism": ("morphs that persist", ""),
    },
)
