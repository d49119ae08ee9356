"""What can be asked of a community, and how each answer is brought back to the community's own units.

Each question is a function of a community and a form. It gives the keys of a request, and a function that reads the
result as arrays that must be the same in every form.
"""

from typing import NamedTuple

import numpy as np

from .communities import DYNAMICS, FLOWS, RANDOM

STEPS = 40
WITHOUT_DELAYS = tuple(kind for kind in DYNAMICS if kind != "delays")
DETERMINISTIC = tuple(kind for kind in DYNAMICS if kind not in RANDOM)
AWKWARD = ("", "rare", "stiff", "slow", "winter", "at rest")


class Question(NamedTuple):
    ask: object
    observers: tuple  # the built-in ones that it covers
    dynamics: tuple = DYNAMICS
    awkward: tuple = AWKWARD
    allows_split: bool = True  # whether it sees the same times if dt is split


class Answer(NamedTuple):
    values: np.ndarray
    floor: float = 0.0  # the size of the terms from which a value near 0 is made; 0 if its own digits count


def _names(community, form):
    return [form.name(name) for name in community.variables]


def _densities(ds, community, form, suffix, floor=0.0):
    return {
        name + suffix: Answer(ds[form.name(name) + suffix].values.astype(float) / form.unit(name), floor)
        for name in community.variables
    }


def _rate(ds, name, form):
    return Answer(ds[name].values.astype(float) * form.time, floor=1)


def states(community, form):
    window = {"variables": _names(community, form), "stride": form.split}
    observe = [{"trajectory": window}, "final", {"orbit": window | {"samples": 4}}, "winner", "share"]
    middle = {"start": 2 * form.split, "end": (STEPS - 5) * form.split, "stride": form.split}
    observe += [{"cv": middle}, {"trend": middle}]

    def read(ds):
        answers = {name: Answer(ds[name].values) for name in ("winner", "share")}
        answers |= {name: Answer(ds[name].values, floor=0.01) for name in ("cv", "trend")}
        for suffix in ("", "_final", "_orbit"):
            answers |= _densities(ds, community, form, suffix)
        return answers | {"time": Answer(ds["time"].values / form.time)}

    return {"observe": observe}, read


def moments(community, form):
    def read(ds):
        answers = _densities(ds, community, form, "_sd", floor=0.01)
        for suffix in ("_mean", "_min", "_max", "_sum", "_early"):
            answers |= _densities(ds, community, form, suffix)
        return answers

    return {"observe": ["mean", "sd", "min", "max", "sum", {"mean": {"end": STEPS // 4, "name": "early"}}]}, read


def events(community, form):
    rising = {"time_to": {"variable": form.name("J"), "above": 0.83 * form.unit("J")}}
    solver = {"solver": {"locate": True}} if community.dynamics in FLOWS else {}

    def read(ds):
        return {name: Answer(ds[name].values / form.time, floor=1) for name in ("common", "time_to")}

    return {"observe": ["common", rising], **solver}, read


def cycles(community, form):
    """Probes and wavelets are those of log10(N + 1), and so are defined for counts. Juveniles keep their unit here."""
    weather = {"series": [value * form.unit("weather") for value in (0.6, 1.0, 1.5)], "beyond": "repeat"}
    juveniles = form.name("J")
    window = {"variables": [juveniles], "stride": form.split}
    observe = [
        {"probes": window | {"periods": [3]}},
        {"wavelet": window | {"periods": [3]}},
        {"period": window | {"longest": 4, "tolerance": 0.01}},
    ]

    def read(ds):
        probes = {name: Answer(ds[f"{juveniles}_{name}"].values) for name in ("log_mean", "log_sd", "power")}
        wavelet = Answer(ds[f"{juveniles}_wavelet"].values, floor=1)
        return {"period": Answer(ds["period"].values), "wavelet": wavelet, **probes}

    return {"observe": observe, "params": {"weather": weather | {"every": form.time}}}, read


def lyapunov(community, form):
    """The run is long, since a perturbation needs time to forget the direction that the units gave it."""
    steps = 10 * STEPS * form.split
    keys = {"observe": [{"lyapunov": {"start": steps // 2}}], "steps": steps}
    return keys, lambda ds: {"lyapunov": _rate(ds, "lyapunov", form)}


def _invasion(form, **options):
    return {"invasion": {"invader": [form.name("J"), form.name("A")], "start": STEPS * form.split, **options}}


def invasion(community, form):
    keys = {"observe": [_invasion(form)], "steps": 2 * STEPS * form.split}
    return keys, lambda ds: {"invasion": _rate(ds, "invasion", form)}


def partition(community, form):
    weather = {"series": [value * form.unit("weather") for value in (0.6, 1.0, 1.5)], "resample": "weather"}
    observer = _invasion(form, partition={"E": "weather", "C": form.name("N0")})
    keys = {"observe": [observer], "steps": 2 * STEPS, "params": {"weather": weather}}
    return keys, lambda ds: {name: _rate(ds, name, form) for name in ("invasion", "invasion_part")}


def growth(community, form):
    stages = [form.name("J"), form.name("A")]

    def read(ds):
        juveniles, adults = (ds[f"{name}_stable"].values.astype(float) for name in stages)
        ratio = juveniles / adults * form.unit("A") / form.unit("J")
        return {"growth_rate": _rate(ds, "growth_rate", form), "juveniles per adult": Answer(ratio)}

    return {"observe": [{"growth": {"variable": stages}}], "steps": 4 * STEPS * form.split}, read


def equilibria(community, form):
    within = {form.name(name): [0, 5 * form.box * form.unit(name)] for name in community.variables}

    def read(ds):
        count = int(ds["equilibrium_count"].item())
        points = np.array(
            [answer.values[:count] for answer in _densities(ds, community, form, "_equilibrium").values()]
        )
        order = np.lexsort(points.round(2))
        rates = ds["equilibrium_growth"].values[:count][order] * form.time
        return {
            "equilibria": Answer(points[:, order], floor=1e-3),
            "equilibrium_growth": Answer(rates, floor=0.1 * min(community.speed, 1)),
            "stable_count": Answer(ds["stable_count"].values),
        }

    return {"observe": [{"equilibria": {"within": within, "most": 16, "basins": False}}]}, read


def likelihood(community, form):
    counts = np.array([0.5, 0.7, 0.6, 0.9])
    adults = form.name("A")
    data = {"t": [1, 2, 3, 4], "y": (counts * form.unit("A")).tolist()}
    options = {"data": data, "time": "t", "columns": {adults: "y"}, "likelihood": "normal", "particles": 16}
    observer = {"log_likelihood": options | {f"sd_{adults}": 0.3 * form.unit("A")}}

    def read(ds):
        return {"log_likelihood": Answer(ds["log_likelihood"].values + len(counts) * np.log(form.unit("A")), floor=1)}

    return {"observe": [observer], "steps": None}, read


def derivatives(community, form):
    """One is to a parameter at zero."""
    result = f"{form.name('N0')}_final"

    def read(ds):
        units = np.array([form.unit("harvest"), form.unit("K")]) / form.unit("N0")
        sensitivities = ds[f"{result}_sensitivity"].values * units
        elasticities = ds[f"{result}_elasticity"].values
        return {"sensitivities": Answer(sensitivities, floor=0.01), "elasticities": Answer(elasticities, floor=0.01)}

    asked = {"of": result, "to": ["harvest", "K"]}
    return {"observe": ["final"], "derivatives": asked, "steps": 6 * form.split}, read


def threshold(community, form):
    search = {"parameter": "harvest", "between": [0, 8 * form.unit("harvest")], "level": 0.2 * form.unit("A")}
    keys = {"observe": ["final"], "threshold": search | {"of": f"{form.name('A')}_final"}}
    return keys, lambda ds: {"threshold": Answer(ds["threshold"].values / form.unit("harvest"), floor=8)}


_STEADY = ("", "rare", "stiff", "slow", "at rest")
QUESTIONS = {
    "states": Question(states, ("trajectory", "final", "orbit")),
    "moments": Question(moments, ("mean", "sd", "sum", "min", "max"), allows_split=False),
    "events": Question(events, ("time_to",)),
    "cycles": Question(cycles, ("probes", "wavelet", "period"), awkward=("", "stiff")),
    "lyapunov": Question(lyapunov, ("lyapunov",), WITHOUT_DELAYS, ("", "stiff", "winter")),
    "invasion": Question(invasion, ("invasion",), WITHOUT_DELAYS),
    "partition": Question(partition, ("invasion",), ("map", "rates", "rates and step"), ("", "winter"), False),
    "growth": Question(growth, ("growth",), WITHOUT_DELAYS, ("", "stiff", "at rest")),
    "equilibria": Question(equilibria, ("equilibria",), WITHOUT_DELAYS, _STEADY),
    "likelihood": Question(likelihood, ("log_likelihood",), RANDOM, ("",)),
    "derivatives": Question(derivatives, (), DETERMINISTIC),
    "threshold": Question(threshold, (), DETERMINISTIC, ("", "stiff", "winter")),
}
