"""Lotka and Volterra's equations, fitted to pelts. Those here are SIMULATED; give fit.data=FILE for the real ones.

python -m sweep --config-dir examples/conf +experiment=lynx_hare
"""

import sweep


def rates(state, p, t):
    hare, lynx = state["hare"], state["lynx"]
    return {"hare": (p.alpha - p.beta * lynx) * hare, "lynx": (p.delta * hare - p.gamma) * lynx}


defaults = {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024, "hare0": 34.0, "lynx0": 5.9}

model = sweep.Model(
    init=lambda p, rng: {"hare": p.hare0, "lynx": p.lynx0},
    rates=rates,
    params={name: sweep.Param(value, above=0) for name, value in defaults.items()},
    time_unit="year",
)
