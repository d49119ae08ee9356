"""Types for the arguments of `sweep.run`, `sweep.fit`, `sweep.plot` and `sweep.Model`. See docs/types.md.

They are for editors and type checkers. When a program runs, each `TypedDict` is a plain dict.
"""

from .fitting.types import FitMethod, FitOptions, FreeParameter, Prediction, Prior
from .kernels.types import (
    Change,
    DelayedRates,
    History,
    Init,
    Outputs,
    ParamsFunction,
    Precision,
    Prepare,
    RandomPrepare,
    Rates,
    SolverOptions,
    StateFunction,
    Statistic,
    StatisticWithParams,
    Step,
    StepLogLikelihood,
    TimedFunction,
    TransitionMethod,
)
from .request.types.axes import (
    ArrayTable,
    DrawnSample,
    GridAxis,
    ParamValue,
    SampleMethod,
    ScaledRange,
    Series,
    TableSample,
)
from .request.types.counts import Transform
from .request.types.figures import DecisionOptions, FigureKind, FigureOptions, MarkedPoint
from .request.types.observers import Observe, ObserverOptions
from .request.types.options import ClusterProfile, Derivatives, Device, ReplicateTarget, Scale, Summary, Threshold

__all__ = [
    "ArrayTable",
    "Change",
    "ClusterProfile",
    "DecisionOptions",
    "DelayedRates",
    "Derivatives",
    "Device",
    "DrawnSample",
    "FigureKind",
    "FigureOptions",
    "FitMethod",
    "FitOptions",
    "FreeParameter",
    "GridAxis",
    "History",
    "Init",
    "MarkedPoint",
    "Observe",
    "ObserverOptions",
    "Outputs",
    "ParamValue",
    "ParamsFunction",
    "Precision",
    "Prediction",
    "Prepare",
    "Prior",
    "RandomPrepare",
    "Rates",
    "ReplicateTarget",
    "SampleMethod",
    "Scale",
    "ScaledRange",
    "Series",
    "SolverOptions",
    "StateFunction",
    "Statistic",
    "StatisticWithParams",
    "Step",
    "StepLogLikelihood",
    "Summary",
    "TableSample",
    "Threshold",
    "TimedFunction",
    "Transform",
    "TransitionMethod",
]
