"""An individual-based model in fixed slots, against lists that hold only the living."""

import numpy as np

from examples.rescue import model

from .race import Race, ours, peer

SHIFTS = np.linspace(1.0, 2.0, 8)  # from nearly certain rescue to nearly certain extinction
REPLICATES = 500
STEPS = 100
PARAMS = {name: param.default for name, param in model.params.items() if name != "shift"}


def rescue():
    observe = [{"final": {"variables": ["N"]}}]
    return Race(
        "Evolutionary rescue with up to 500 individuals",
        ours("N_final", model=model, grid={"shift": SHIFTS}, replicates=REPLICATES, steps=STEPS, observe=observe),
        {"Numba": (peer("individuals", "rescue", SHIFTS, REPLICATES, STEPS, PARAMS), 2)},
    )


INDIVIDUALS = {"rescue": rescue}
