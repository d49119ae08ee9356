"""Tuda & Iwasa (1998)."""

import sweep

from .claims import Claim, near, result


def claims() -> list[Claim]:
    spread = sweep.run("contest_competition", grid={"P0": [0, 10]})
    alone, attacked = (spread["q_mean"] >= 0.9).idxmax("time").values
    fine = {"removal": {"linspace": [0.91, 0.95, 4001]}}
    q = sweep.run("contest_competition", grid=fine, steps=0, observe=["stable_q"], precision="float64")["stable_q"]
    half = result("contest_removal")["time_to_half"].sel(removal=[0, 0.8, 0.92]).values
    late = result("contest_parasitoid")["H"].sel(time=slice(40, None)).std("time").values
    wasps = result("contest_timing")["P"]
    peaks, cycles = wasps.max("time").values, int(((wasps[1] > 50).astype(int).diff("time") > 0).sum())
    sizes = result("contest_bean_size")["stable_q"].sel(removal=0.8, bean_size=[1, 2, 3]).values
    growth = result("contest_equilibria")["equilibrium_growth"].sel(a=0.03, method="nearest").squeeze("equilibrium")
    return [
        near("Fig. 2: hosts with no parasitoid", 90, spread["H"][0, -1], 1),
        near("Generations to q = 0.9, alone", 20, alone, 4),
        near("The same, with the parasitoid", 40, attacked, 4),
        near("Fig. 3a: removal at which scramble enters", 0.921, (q < 1).idxmax(), 0.0005),
        near("Fig. 3a: removal at which contest is lost", 0.934, (q == 0).idxmax(), 0.0005),
        near("Fig. 3a: removal at which both die out", 0.943, q.isnull().idxmax(), 0.0005),
        Claim(
            "Figs. 3b, 4: time to q = 0.5",
            "long only at very high removal",
            "{:.0f}, {:.0f}, {:.0f} at R = 0, 0.8, 0.92".format(*half),
            half[2] > 5 * half[1],
        ),
        Claim(
            "Fig. 5: scramble, mixed, contest",
            "unstable, settling, stable",
            "late SD of H: {:.1f}, {:.2f}, {:.2f}".format(*late),
            late[0] > 10 * max(late[1:3]),
        ),
        Claim(
            "Fig. 5: the equilibrium behind it",
            "unstable under scramble, stable under contest",
            f"a perturbation grows by {float(growth[0]):+.2f} a generation at q = 0, and by "
            f"{float(growth[-1]):+.2f} at 1. It is stable from q = {float((growth < 0).idxmax()):.2f}",
            bool(growth[0] > 0 > growth[-1]),
        ),
        Claim(
            "Fig. 6: attack before scramble",
            "many more parasitoids",
            "a peak of {1:.0f} against {0:.0f}".format(*peaks),
            peaks[1] > 2 * peaks[0],
        ),
        Claim("Fig. 6: large oscillations", "a few", f"{cycles}, from our assumed P0 = 10", cycles > 1),
        Claim(
            "Fig. 7: larger beans",
            "favour scramble",
            "q = {:.2f}, {:.2f}, {:.2f} at k = 1, 2, 3; R = 0.8".format(*sizes),
            sizes[0] > sizes[1] > sizes[2],
        ),
        Claim("Fig. 1", "laboratory counts that we lack"),
    ]
