"""Casanovas, Goldson & Tylianakis (2018).

Asymmetry in reproduction strategies drives evolution of resistance in biological control systems. PLoS ONE 13(12):
e0207610. doi:10.1371/journal.pone.0207610. We have its abstract and its supporting file. The abstract's claims are
tried on 64 sets from that file's ranges: K of 700 to 773, η of 20 to 64, κ of 0.11 to 0.5, and a of 0.25 to 0.33.
Resistance there means that over half the hosts are in the refuge, in generations 45,000 to 50,000.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

import sweep

from .claims import Claim, result

RANGES = {"K": (700, 773), "eta_p": (20, 64), "k_p": (0.11, 0.5), "a_p": (0.25, 0.33)}
SETS = pd.DataFrame(
    qmc.scale(qmc.LatinHypercube(4, rng=0).random(64), *zip(*RANGES.values(), strict=True)), columns=[*RANGES]
)
VARIANCES = {
    "none": (0.01, 0),
    "tenth": (0.01, 0.001),
    "third": (0.01, 0.003),
    "small third": (0.001, 0.0003),
    "equal": (0.01, 0.01),
}


def _two_species(sets: pd.DataFrame):
    """Run the host with one parasitoid, for each parameter set, gradient and pair of genetic variances."""
    cases = {name: {"G_n": host, "G_p": wasp} for name, (host, wasp) in VARIANCES.items()}
    observe = [{"mean": {"variables": ["parasitism_p", "refuge_p"], "start": 45_000}}]
    grid = {"gradient": ["exact", "published"], "G": {"cases": cases}}
    return sweep.run("coevolution", params={"Y0": 0}, grid=grid, sample=sets, observe=observe, progress=False)


def _equilibria(sets: pd.DataFrame, params: dict[str, float], starts: int = 256, **within: list[float]) -> xr.Dataset:
    observe = [{"equilibria": {"within": within | {"N": [1, 2000]}, "starts": starts, "basins": False}}]
    return sweep.run("coevolution", params=params, sample=sets, observe=observe, progress=False)


def why_resistance() -> list[Claim]:
    """Return the claims about the traits' equilibria, which explain when the host resists."""
    alone = {"Y0": 0, "c_y": 0}  # so that Y could not invade either
    fixed = _equilibria(SETS, alone | {"G_p": 0}, n=[0.9, 6], P=[1e-4, 200])
    lag = (fixed["n_equilibrium"] - fixed["p_equilibrium"]).where(fixed["equilibrium_growth"] < 0).max("equilibrium")
    refuge = 1 - np.exp(-(lag**2))
    evolving = _equilibria(SETS, alone | {"G_p": 0.01}, n=[-2, 8], p=[-2, 8], P=[1e-4, 200])
    at_rest = float((evolving["equilibrium_count"] > 0).mean())
    return [
        Claim(
            "Why: the traits' equilibria, if the parasitoid cannot evolve",
            "the host resists",
            f"{float(lag.notnull().mean()):.0%} of sets have a stable one, with {float(refuge.min()):.0%} to "
            f"{float(refuge.max()):.0%} of the hosts in the refuge",
            bool((refuge > 0.5).all()),
        ),
        Claim(
            "Why: the same, if it can evolve at all",
            "the host still resists in the end",
            f"{at_rest:.0%} of sets have any, for traits from -2 to 8, and the variances do not move an equilibrium. "
            "The traits chase each other without end, so resistance is only the host's lead, which the ratio sets",
            at_rest > 0.5,
        ),
    ]


def why_both_last(three: pd.DataFrame, left: np.ndarray) -> Claim:
    """Return the claim about an equilibrium with both parasitoids. `left` has the survivors for each set in `three`."""
    ds = _equilibria(three, {}, starts=512, n=[0.9, 4], y=[0.9, 4], P=[1e-4, 20], Y=[1e-4, 100])
    can_rest = ds["stable_count"].values > 0
    return Claim(
        "Why: an equilibrium with both parasitoids",
        "none is stable, if the sexual one always wins",
        f"one is stable in {can_rest.mean():.0%} of sets, and in {can_rest[left == 'both'].mean():.0%} of those where "
        "both last. The host resists the asexual one there, which holds its trait in place. The sexual one wins "
        "where that point is unstable, or where its chase carries the host's trait past it",
        not can_rest.any(),
    )


def abstract_claims() -> list[Claim]:
    ds, quick = _two_species(SETS), _two_species(SETS.assign(eta_p=2 * SETS["eta_p"]))
    resists = (ds["refuge_p_mean"] > 0.5).mean("sample")
    exact, script = (
        {name: float(resists.sel(gradient=each, G=name)) for name in VARIANCES} for each in ds["gradient"].values
    )
    slow, fast = (float(each["parasitism_p_mean"].sel(gradient="exact", G="none").median()) for each in (ds, quick))
    three = SETS.assign(eta_y=SETS["eta_p"] / 2, k_y=SETS["k_p"], a_y=SETS["a_p"])
    left = sweep.labels(
        sweep.run("coevolution", sample=three, observe=["survivors"], progress=False)["survivors"]
    ).values
    return [
        Claim(
            "Abstract: what decides resistance",
            "the ratio of the genetic variances",
            f"at a ratio of 0.3, {exact['third']:.0%} of sets resist; "
            f"and {exact['small third']:.0%} with both a tenth as large",
            abs(exact["third"] - exact["small third"]) < 0.1,
        ),
        Claim(
            "Abstract: the host resists in the end",
            "unless the parasitoid's variance is much the greater",
            "in {none:.0%} of sets if the parasitoid has none, {tenth:.0%} at a tenth of the host's, "
            "{third:.0%} at 0.3, and {equal:.0%} at equal variances".format(**exact)
            + f" ({script['equal']:.0%} with the script's gradient)",
            exact["equal"] > 0.5,
        ),
        *why_resistance(),
        Claim(
            "Abstract: an asexual parasitoid's faster reproduction",
            "helps it little",
            f"twice the attack rate takes the median parasitism from {slow:.1%} to {fast:.1%}",
            fast < slow + 0.05,
        ),
        Claim(
            "Abstract: a sexual parasitoid against an asexual one",
            "always wins",
            f"it is left alone in {(left == 'sexual').mean():.0%} of sets; both last in {(left == 'both').mean():.0%}, "
            f"all with κ under {three['k_p'][left == 'both'].max() + 0.005:.2f}; "
            f"it is lost in {(left == 'asexual').mean():.0%}",
            bool((left == "sexual").all()),
        ),
        why_both_last(three, left),
    ]


def claims() -> list[Claim]:
    ds = result("coevolution_trajectories")
    asexual, sexual = ds["parasitism_p"].sel(time=[25, 5000]).values
    left = sweep.labels(sweep.run("coevolution", steps=1000, observe=["survivors"])["survivors"]).item()
    first = sweep.run(
        experiment="coevolution_trajectories", grid={"gradient": ["exact", "published"]}, steps=1, observe=["final"]
    )
    exact, script = ((first["n_final"] - 1) / 0.01 * first["N_final"] / 700)[0].values
    crossed = bool((ds["n"] < 0).any())
    return [
        *abstract_claims(),
        Claim(
            "An asexual parasitoid",
            "the host becomes resistant",
            "parasitism falls from {:.0%} to {:.0%}".format(*asexual),
            asexual[1] < asexual[0] / 2,
        ),
        Claim(
            "A sexual parasitoid",
            "keeps up",
            "parasitism goes from {:.0%} to {:.0%}".format(*sexual),
            sexual[1] > 0.9 * sexual[0],
        ),
        Claim(
            "Both together", "the sexual one displaces the other", f"left at generation 1,000: {left}", left == "sexual"
        ),
        Claim(
            "The script's gradient of host fitness",
            f"{script:.6f}",
            f"the model's own is {exact:.6f}",
            abs(script - exact) < 1e-6,
        ),
        Claim(
            "Traits",
            "costs, with n ≥ p",
            "they turn negative, and costs into gains" if crossed else "they stay positive",
            not crossed,
        ),
        Claim("The main article's figures", "not in the supporting file that we have"),
    ]
