"""A new mutant in Wright and Fisher's model. Kimura: it is fixed with probability (1 - e^-2s) / (1 - e^-2Ns).

python -m sweep --config-dir examples/conf +experiment=wright_fisher
"""

import sweep


def step(state, p, t, rng):
    weighted = state["copies"] * (1 + p.s)
    return {"copies": rng.binomial(p.N, weighted / (weighted + p.N - state["copies"]))}


model = sweep.Model(
    init=lambda p, rng: {"copies": 1.0},
    step=step,
    stop=lambda state, p, t: (state["copies"] == 0) | (state["copies"] == p.N),
    measures={"fixed": lambda state, p: state["copies"] == p.N},
    params={"N": sweep.Param(100, low=1, integer=True), "s": sweep.Param(0.01, above=-1, doc="selective advantage")},
    about={"fixed": ("chance of fixation", "")},
    time_unit="generation",
)
