"""Small models: one with every kind of result, one with a steady risk, and one of any step. And awkward labels."""

import sweep

toy = sweep.Model(
    init=lambda p, rng: {"N": p.a + rng.normal(), "M": p.b},
    step=lambda s, p, t, rng: {"N": s["N"] + p.b, "M": s["M"]},
    events={"high": lambda s, p, t: s["N"] > 3},
    outcomes={"sign": {"up": lambda s, p: s["N"] > 0, "down": lambda s, p: True}},
    params={"a": 0.0, "b": 0.0},
    steps=4,
)
hazard = sweep.Model(
    init=lambda p, rng: {"alive": True},
    step=lambda s, p, t, rng: {"alive": s["alive"] & (rng.uniform() >= p.h * p.scale)},
    events={"death": lambda s, p, t: ~s["alive"]},
    params={"h": 0.1, "scale": 1.0},
)
LABELS = ["=SUM(A1)", '$\\x$ "é", (b)']
CASES = {"case": {"cases": {label: {"a": i} for i, label in enumerate(LABELS)}}}
MANY = {"linspace": [-1, 1, 9]}


def stepping(step, start=0.0, **params):
    """A model of one variable, x."""
    return sweep.Model(
        init=lambda p, rng: {"x": start},
        step=lambda state, p, t, rng: {"x": step(state["x"], p, t, rng)},
        params=params,
    )
