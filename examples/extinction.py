"""Logistic growth, one birth or death at a time. However well it grows, a population of finite size dies out."""

import sweep


def deaths(state, p, t):
    """The total death rate. Crowding makes deaths as common as births at K."""
    return state["N"] * (p.d + (p.b - p.d) * state["N"] / p.K)


model = sweep.Model(
    init=lambda p, rng: {"N": p.K},
    transitions={
        "birth": sweep.Transition(lambda state, p, t: p.b * state["N"], {"N": 1}),
        "death": sweep.Transition(deaths, {"N": -1}),
    },
    events={"extinction": lambda state, p, t: state["N"] == 0},
    params={"b": 1.5, "d": 1.0, "K": sweep.Param(20, low=1, integer=True)},
    about={"extinction": ("time to extinction", "year")},
    time_unit="year",
)
