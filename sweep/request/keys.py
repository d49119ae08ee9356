"""The keys of a request, and its limits. It loads no large library, so a misspelt key is refused at once."""

from sweep.kernels.types import keys_of

from .types.axes import AxisForms

MAX_RUNS = 2**40
MAX_STEPS = 10**9
MAX_AXES = 50
MAX_EXTENSIONS = 255  # so that a cell's number grows by at most a byte, which a run's identity has to spare

# What is computed; how it is presented; and how it is run, which never changes a result.
SCIENCE_KEYS = (
    "model",
    "params",
    "grid",
    "sample",
    "replicates",
    "steps",
    "seed",
    "precision",
    "observe",
    "summary",
    "dt",
    "solver",
    "paired",
    "threshold",
    "optimum",
    "derivatives",
    "grown_from",
)
PRESENTATION_KEYS = ("name", "description", "figures")
EXECUTION_KEYS = (
    "output",
    "overwrite",
    "extend",
    "device",
    "devices",
    "batch_size",
    "shard",
    "cluster",
    "dry_run",
    "verify",
    "compile_cache",
    "progress",
)
KEYS = (*SCIENCE_KEYS, *PRESENTATION_KEYS, *EXECUTION_KEYS)
# The defaults that --help shows. Any other key has none, or takes the model's.
DEFAULTS = {
    "paired": False,
    "seed": 0,
    "observe": ["trajectory"],
    "summary": False,
    "figures": True,
    "overwrite": False,
    "extend": False,
    "device": "auto",
    "dry_run": False,
    "verify": False,
    "compile_cache": False,
    "progress": True,
}
AXIS_FORMS = keys_of(AxisForms)
