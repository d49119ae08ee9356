"""The types of `replicates`, `threshold`, `optimum`, `derivatives`, `summary`, `device` and `cluster`."""

from collections.abc import Mapping, Sequence
from typing import Literal, TypedDict

from .axes import Numbers

Device = Literal["auto", "cpu", "gpu"]
"""Where to compute. "auto" takes a GPU if there is one and the work is large enough."""

Scale = Literal["linear", "log"]
"""The scale of a search, or of a figure's axis."""


class ReplicateTarget(TypedDict, total=False):
    """`replicates` that go on until a standard error is reached. See docs/questions.md."""

    of: str
    """The result whose mean is wanted, such as "extinction" or "outcome.coexistence". It is required."""
    sem: float
    """The standard error to reach. It is required."""
    least: int
    """The minimum number of replicates in a cell."""
    most: int
    """The maximum number of replicates in a cell."""


class Threshold(TypedDict, total=False):
    """A search for the parameter value at which a result crosses a level. See docs/questions.md#threshold-search."""

    parameter: str | Sequence[str]
    """The parameter, or several that take one value. It is required."""
    between: Numbers
    """The range to search, as `[low, high]`. It is required."""
    of: str | Sequence[str]
    """The result: an event, an outcome's label or a number. It is required."""
    level: float
    """The value that the result's mean, or probability, must cross."""
    scale: Scale
    """The scale on which values are tried."""
    scan: int
    """The number of evenly spaced values that are tried before bisection."""
    resolution: int
    """Bisection ends when the bracket is 1 / `resolution` of the range."""
    over: str | Sequence[str]
    """The dimensions whose runs are pooled, such as "sample". The result has one threshold for them all."""


class LogRange(TypedDict):
    """A range that is searched on a log scale."""

    log: Numbers
    """The range, as `[low, high]`."""


class Constraint(TypedDict, total=False):
    """The limits on a result's mean or probability. A level itself is not allowed."""

    below: float
    """The result must be less than this."""
    above: float
    """The result must be greater than this."""


class Optimum(TypedDict, total=False):
    """A search for the parameter values that make a result greatest or least. See docs/decisions.md."""

    parameters: Mapping[str, Numbers | LogRange]
    """The parameters or elements to choose, each with its range as `[low, high]`. It is required."""
    maximise: str
    """The result to make greatest: an event or a label for its probability, or a number for its mean."""
    minimise: str
    """The result to make least. Give this or `maximise`."""
    maximize: str
    """Another spelling of `maximise`."""
    minimize: str
    """Another spelling of `minimise`."""
    subject_to: Mapping[str, Constraint]
    """Limits on other results, as `{"collapse": {"below": 0.05}}`."""
    over: str | Sequence[str]
    """The dimensions whose runs are pooled, such as "sample". The result has one optimum for them all."""
    scan: int
    """The number of evenly spread points that are tried first. More make every stage of the search more thorough."""
    resolution: int
    """The search ends, at the latest, when each parameter is known to 1 / `resolution` of its range."""


class Derivatives(TypedDict, total=False):
    """Sensitivities and elasticities of results to parameters. See docs/why.md."""

    of: str | Sequence[str]
    """The results to differentiate. It is required."""
    to: str | Sequence[str]
    """The parameters, or elements of them. By default, all that are real numbers."""
    step: float
    """A relative step, to ask for finite differences in place of automatic differentiation."""


class Summary(TypedDict, total=False):
    """The options of `summary`. See docs/reference.md#summary-statistics."""

    quantiles: float | Numbers
    """The quantiles to keep, each from 0 to 1. An empty list keeps none."""


class ClusterProfile(TypedDict, total=False):
    """The resources to ask of SLURM. See docs/cluster.md."""

    account: str
    """The account to charge."""
    partition: str
    """The partition to submit to."""
    time: int | str
    """The time limit of each task, in minutes or as "hours:minutes:seconds"."""
    memory: int | str
    """The memory of each task, such as "8G"."""
    cpus: int
    """The cores of each task."""
    gpus: int | str
    """The GPUs of each task, such as 1 or "a100:1"."""
    gres: str
    """Generic resources, for a site that gives out GPUs in that way."""
    tasks: int
    """The number of tasks that share the sweep."""
    setup: str | Sequence[str]
    """Shell lines to run first, such as "module load cuda"."""
    sbatch: Mapping[str, str | float | bool]
    """Any further options of sbatch, by their long names."""
    wait: bool
    """False to return as soon as the tasks are submitted."""
    requeues: int
    """How often a task that runs out of time may be submitted again."""
