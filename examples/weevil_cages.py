"""The built-in `development_delay` with Poisson counts of the adults, so that it can be fitted by its probes."""

from pathlib import Path

import sweep
from sweep.kernels.models import development_delay

CAGES = 3
DAYS = 360
SLOTS = 2  # half of the model's own, for speed. It is then within about 4% of the exact solution.
FILE = Path(__file__).parent / "data" / "weevil_cages.csv"


def init(p, rng):
    return {"cage": development_delay.init(p, rng), "weevils": 0.0, "wasps": 0.0}


def step(state, p, t, rng):
    cage = development_delay.step(state["cage"], p, t, rng)
    return {"cage": cage, "weevils": rng.poisson(cage["count"]["H4"]), "wasps": rng.poisson(cage["count"]["P2"])}


model = development_delay.model.replace(
    init=init,
    step=step,
    outputs=lambda state, p: {"weevils": state["weevils"], "wasps": state["wasps"]},
    events={},
    about={"weevils": ("adult hosts counted", "females"), "wasps": ("adult wasps counted", "females")},
)


def simulated_cages():
    """Simulate the censuses of some cages at the default parameters, as a table."""
    observe = [{"trajectory": {"start": development_delay.CENSUS, "stride": development_delay.CENSUS}}]
    ds = sweep.run(model, params={"slots": SLOTS}, replicates=CAGES, steps=DAYS, observe=observe, progress=False)
    table = ds[["weevils", "wasps"]].to_dataframe().reset_index().rename(columns={"replicate": "cage", "time": "day"})
    return table[["cage", "day", "weevils", "wasps"]].astype(int)


if __name__ == "__main__":
    note = "# SIMULATED by `python -m examples.weevil_cages`, at the default parameters of development_delay.\n"
    FILE.write_text(note + simulated_cages().to_csv(index=False, lineterminator="\n"))
