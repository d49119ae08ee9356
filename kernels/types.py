"""The types of a model's functions and of its solver's options, and readers of the keys and choices in a type."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypedDict, get_args

if TYPE_CHECKING:
    from jax.typing import ArrayLike

    from .draws import Rng
    from .params import Params

State = dict[str, Any]
"""A run's variables by name. Each is a number or an array."""

Calculus = Literal["ito", "stratonovich"]
"""How the noise of stochastic differential equations is read."""

Precision = Literal["float32", "float64"]
"""The floating-point type in which a model runs."""

TransitionMethod = Literal["exact", "leap", "mean"]
"""How transitions are simulated: by Gillespie's direct method, by tau-leaping, or as mean-field equations."""


def keys_of(typed_dict: type) -> tuple[str, ...]:
    """The keys of a `TypedDict`, with those of its bases first."""
    return tuple(typed_dict.__annotations__)


def choices_of(literal: object) -> tuple[str, ...]:
    """The strings that a `Literal` allows."""
    return get_args(literal)


class SolverOptions(TypedDict, total=False):
    """The `solver` of a model or a request. See docs/model_details.md#ode-solver."""

    stiff: bool
    """True for an implicit (Rosenbrock) method, in place of an explicit Runge–Kutta pair."""
    rtol: float
    """The relative error allowed in each of the solver's steps."""
    atol: float
    """An absolute error that is allowed on top of `rtol`."""
    max_steps: int
    """The most steps of the solver, or exact transitions, in one `dt`."""
    max_step: float
    """The longest step that the solver may take."""
    locate: bool
    """True to find events and `stop` between steps."""
    max_history: int
    """With `delays`, the fewest of the solver's steps that are remembered."""
    method: TransitionMethod
    """With `transitions`, how they are simulated."""
    substeps: int
    """With noise, the number of substeps in one `dt`. With the method "leap", the number of leaps."""
    calculus: Calculus
    """With `diffusion` or `common_noise`, how the noise is to be read."""


# A time `t` is typed `Any`, since it is a traced JAX number that authors annotate as `int`, `float` or an array.
# Results are mappings, so that a function may be annotated with a narrower dict than `State`.


class Init(Protocol):
    """A model's `init`: the state at time 0."""

    def __call__(self, p: "Params", rng: "Rng", /) -> Mapping[str, Any]: ...


class Step(Protocol):
    """A model's `step`: the state after step t."""

    def __call__(self, state: State, p: "Params", t: Any, rng: "Rng", /) -> Mapping[str, Any]: ...


class Rates(Protocol):
    """A model's `rates`: each variable's derivative at time t."""

    def __call__(self, state: State, p: "Params", t: Any, /) -> Mapping[str, Any]: ...


class DelayedRates(Protocol):
    """The `rates` of a model with `delays`. `past` has the delayed state under each delay's name."""

    def __call__(self, state: State, p: "Params", t: Any, past: dict[str, State], /) -> Mapping[str, Any]: ...


class History(Protocol):
    """A model's `history`: the state at a time before 0."""

    def __call__(self, p: "Params", t: Any, /) -> Mapping[str, Any]: ...


class Outputs(Protocol):
    """A model's `outputs`: what observers see."""

    def __call__(self, state: State, p: "Params", /) -> Mapping[str, Any]: ...


class Prepare(Protocol):
    """A model's `prepare`: values to add to the parameters."""

    def __call__(self, p: "Params", /) -> Mapping[str, Any]: ...


class RandomPrepare(Protocol):
    """A `prepare` that draws, once for each run."""

    def __call__(self, p: "Params", rng: "Rng", /) -> Mapping[str, Any]: ...


class ParamsFunction(Protocol):
    """A value that depends only on the parameters: a delay, or a rule."""

    def __call__(self, p: "Params", /) -> "ArrayLike": ...


class StateFunction(Protocol):
    """A value that depends on the state: `domain`, an outcome's label, or a measure."""

    def __call__(self, state: State, p: "Params", /) -> "ArrayLike": ...


class TimedFunction(Protocol):
    """A value that depends on the state and the time: `stop`, an event, or a transition's rate."""

    def __call__(self, state: State, p: "Params", t: Any, /) -> "ArrayLike": ...


class Change(Protocol):
    """What a transition adds to each variable, given the index of the element that fired."""

    def __call__(self, state: State, p: "Params", index: Any, /) -> Mapping[str, Any]: ...


class Statistic(Protocol):
    """One of a model's `statistics`. `run` has each output with time as its first axis, and `run["time"]`."""

    def __call__(self, run: State, /) -> "ArrayLike": ...


class StatisticWithParams(Protocol):
    """One of a model's `statistics` that reads the parameters too."""

    def __call__(self, run: State, p: "Params", /) -> "ArrayLike": ...


class StepLogLikelihood(Protocol):
    """A model's `log_likelihood`: the log probability of one census, given the one before."""

    def __call__(self, before: State, after: State, p: "Params", /) -> "ArrayLike": ...
