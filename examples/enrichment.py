"""The paradox of enrichment in Rosenzweig and MacArthur's model: cycles begin at K = 1 / (a h) + 2 N* = 2.5.

python -m sweep --config-dir examples/conf +experiment=enrichment
"""

import sweep


def rates(state, p, t):
    N, P = state["N"], state["P"]
    eaten = p.a * N * P / (1 + p.a * p.h * N)
    return {"N": p.r * N * (1 - N / p.K) - eaten, "P": p.e * eaten - p.m * P}


model = sweep.Model(
    init=lambda p, rng: {"N": 0.5, "P": 0.5},
    rates=rates,
    params={"r": 1.0, "K": sweep.Param(2.0, above=0, doc="carrying capacity"), "a": 1.0, "h": 1.0, "e": 0.7, "m": 0.3},
    about={"N": ("prey", ""), "P": ("predators", "")},
    time_unit="day",
)
