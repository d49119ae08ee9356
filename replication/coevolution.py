"""Casanovas, Goldson & Tylianakis (2018)."""

import sweep

from .claims import Claim, result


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
            "The script's slope of host fitness",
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
