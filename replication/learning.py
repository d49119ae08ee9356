"""Ishii & Shimada (2012)."""

import xarray as xr

import sweep

from .claims import Claim, near, result


def first_coexistence() -> dict[str, list[float]]:
    """The least gamma, in steps of 0.02, at which the hosts coexist from the usual start, on each bean."""
    tables = sweep.run(experiment="outcome_map", dry_run=True)
    names = [name for name, coord in tables.coords.items() if coord.dims == ("bean",) and name not in ("bean", "gamma")]
    beans = {str(bean): {name: tables[name].sel(bean=bean).item() for name in names} for bean in tables["bean"].values}
    grid = {"crowding": ["scaled", "printed"], "bean": {"cases": beans}, "gamma": {"linspace": [0, 1.5, 76]}}
    ds = sweep.run("learning_parasitoid", grid=grid, observe=["outcome"])
    first = (sweep.labels(ds["outcome"]) == "coexistence").idxmax("gamma")
    return {form: first.sel(crowding=form).values.tolist() for form in grid["crowding"]}


def _attractors(ds: xr.Dataset) -> dict[str, float]:
    """Return the size of the basin of each of one cell's stable equilibria, keyed by the hosts that are present."""
    stable = ds.isel(equilibrium=ds["equilibrium_growth"] < 0)
    hosts = zip(stable["X_a_equilibrium"].values > 0, stable["Y_a_equilibrium"].values > 0, strict=True)
    names = ["both" if X and Y else "X alone" if X else "Y alone" for X, Y in hosts]
    return dict(zip(names, stable["equilibrium_basin"].values.tolist(), strict=True))


def basin_claims() -> list[Claim]:
    ds = result("outcome_basins")
    cells = {"azuki": ("azuki", 0.6), "black-eye": ("black_eye", 0.4), "later": ("black_eye", 0.44)}
    found = {
        name: _attractors(ds.sel(bean=bean).sel(gamma=gamma, method="nearest")) for name, (bean, gamma) in cells.items()
    }
    said = {name: ", ".join(f"{hosts} {share:.0%}" for hosts, share in own.items()) for name, own in found.items()}
    return [
        Claim(
            "Fig. S1C: basins on azuki, at γ = 0.6",
            "both hosts last from any start",
            said["azuki"],
            found["azuki"].get("both", 0) > 0.99,
        ),
        Claim(
            "Fig. S1D: basins on black-eye, at γ = 0.4",
            "three outcomes",
            f"{said['black-eye']}, though most runs first linger at the place where coexistence is about to "
            f"appear. At γ = 0.44: {said['later']}",
            len(found["black-eye"]) == 3,
        ),
    ]


def learning_claims() -> list[Claim]:
    found = []
    for bean, gamma in (("azuki", 0.6), ("black_eye", 0.4)):
        ds = result("learning_share").sel(bean=bean)
        learning = ds.sel(gamma=gamma, method="nearest")
        rates = {host: (float(learning[f"{host}_invasion"]), float(ds[f"{host}_invasion"][0])) for host in "XY"}
        ours = "; ".join(
            f"{host} {rate:+.3f} a week, of which learning gives {rate - naive:+.3f}"
            for host, (rate, naive) in rates.items()
        )
        helps = all(rate > naive for rate, naive in rates.values())
        found.append(
            Claim(
                f"Growth when rare on {bean.replace('_', '-')}, at γ = {gamma}",
                "learning favours the rarer host",
                ours,
                helps,
            )
        )
    return found


def claims() -> list[Claim]:
    outcome, time = (
        sweep.labels(result("outcome_map")["outcome"]),
        result("coexistence")["coexistence_time"].mean("replicate"),
    )

    def share(bean: str, wasp: str, label: str) -> float:
        return float((outcome.sel(bean=bean, wasp=wasp) == label).mean())

    y_wins, x_wins = share("azuki", "no_wasp", "Y_only"), share("black_eye", "no_wasp", "X_only")
    both = [share(bean, "learning_wasp", "coexistence") for bean in ("azuki", "black_eye")]
    best, first = time.sel(bean="azuki", gamma=0.4).idxmax("a").values, first_coexistence()
    needed = (time.max("a") > 100).idxmax("gamma").mean("m").values
    naive, learned = float(time.sel(gamma=0).max()), float(time.sel(gamma=1).max("a").min())
    by_U = sweep.run(experiment="coexistence", grid={"U": [0.2, 0.4]}, replicates=50, progress=False)[
        "coexistence_time"
    ]
    low, high = by_U.mean([dim for dim in by_U.dims if dim != "U"]).values
    invasion = result("invasibility")
    mutual = (invasion["X_invasion"] > 0) & (invasion["Y_invasion"] > 0)
    foretold = float((mutual == (sweep.labels(invasion["outcome"]) == "coexistence")).mean())
    return [
        Claim("Fig. S1A: azuki, no wasp", "Y always wins", f"Y wins from {y_wins:.0%} of starts", y_wins == 1),
        Claim("Fig. S1B: black-eye, no wasp", "the start decides", f"X wins from {x_wins:.0%}", 0 < x_wins < 1),
        Claim(
            "Fig. S1C, D: a learning wasp",
            "coexistence on both beans",
            "from {:.0%} and {:.0%} of starts".format(*both),
            min(both) > 0,
        ),
        *basin_claims(),
        *learning_claims(),
        *(
            Claim(
                f"The same, with `crowding: {form}`",
                "coexistence by γ = 0.6 and 0.4",
                "from γ = {} and {}".format(*gammas),
                gammas[0] <= 0.6 and gammas[1] <= 0.4,
            )
            for form, gammas in first.items()
        ),
        near("Weeks until X is lost on azuki, with no wasp", 20, time.sel(bean="azuki", a=0).mean(), 3),
        Claim(
            "Fig. S2: learning",
            "only it prolongs coexistence much",
            f"at best {naive:.0f} weeks at γ = 0, and {learned:.0f} at 1",
            learned > 4 * naive,
        ),
        Claim(
            "Fig. S2: the best attack rate",
            "rises with m",
            "{:.2f}, {:.2f}, {:.2f}".format(*best),
            best[0] < best[1] < best[2],
        ),
        Claim(
            "Fig. S2: the γ needed",
            "larger on azuki",
            "{:.2f} against {:.2f}, to pass 100 weeks".format(*needed),
            needed[0] > needed[1],
        ),
        Claim(
            "U",
            "matters little",
            f"a mean of {low:.0f} weeks at 0.2, and {high:.0f} at 0.4",
            abs(high / low - 1) < 0.15,
        ),
        Claim("Fig. S2: the times themselves", "a figure only, with noise of unstated size"),
        Claim("Tables S1 and S2", "estimates from data that we lack"),
        Claim(
            "Beyond the paper: mutual invasibility",
            "theory: it foretells coexistence",
            f"in {foretold:.1%} of cells",
            foretold > 0.95,
        ),
    ]
