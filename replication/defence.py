"""Sato, Ito & Kudoh (2017)."""

import math

import sweep

from .claims import Claim, near, result


def claims() -> list[Claim]:
    observe = ["acceptance", "equilibrium", "polymorphism"]
    ds = sweep.run("defence_polymorphism", params={"patches": 1}, grid={"f0": [0, 1]}, steps=0, observe=observe)
    damage, fitness = result("defence_damage")["damage_hairy"].values, result("defence_fitness")
    rare = float(fitness["fitness_hairy"][0]), float(fitness["fitness_glabrous"][-1])
    after = result("defence_frequency")["frequency_final"].mean("replicate")
    choosing, indifferent = after - after["f0"]
    turn, region = float((choosing < 0).idxmax()), sweep.labels(ds["polymorphism"])[0].item()
    settled = result("defence_equilibrium").sel(c=0.22, method="nearest").squeeze()
    return [
        near("D(0)", 0.43, ds["acceptance"][0], 0.005),
        near("D(1)", 0.90, ds["acceptance"][1], 0.005),
        near("The equilibrium frequency", 0.53, ds["equilibrium"][0], 0.005),
        near("The same, as the stable structure of the whole model", 0.53, settled["hairy_stable"], 0.005),
        Claim(
            "Its stability",
            "the frequency returns to it",
            f"a departure shrinks to {1 / float(settled['damping_ratio']):.2f} of itself each year, while the plants "
            f"multiply by {math.exp(settled['growth_rate']):.2f}",
            bool(settled["damping_ratio"] > 1),
        ),
        Claim(
            "Fig. 2a: hairy plants",
            "are less damaged when rare",
            f"{damage[0]:.2f} against {damage[-1]:.2f}",
            damage[0] < damage[-1],
        ),
        Claim(
            "Fig. 3a: the rarer morph",
            "is the fitter",
            "relative fitness {:.1f} and {:.1f}".format(*rare),
            min(rare) > 1,
        ),
        Claim(
            "Fig. 3b: with diet choice",
            "the frequency nears its equilibrium",
            f"it rises below {turn:g}, and falls from there",
            0.5 <= turn <= 0.6,
        ),
        Claim(
            "Fig. 3b: without",
            "no equilibrium",
            f"it falls at {int((indifferent < 0).sum())} of {indifferent.size} frequencies",
            bool((indifferent < 0).all()),
        ),
        Claim("Fig. 3c: the estimated v and c", "coexistence", region, region == "coexistence"),
        Claim("Table 1, Fig. 2c-d, ΔDIC = 9.95", "from field data that we lack"),
    ]
