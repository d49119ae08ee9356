"""The types of `observe`: each built-in observer's options."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias, TypedDict

from .axes import Numbers

Names: TypeAlias = str | Sequence[str]


class FinalOptions(TypedDict, total=False):
    """The options of `final`."""

    variables: Names
    """The outputs to observe, or elements of them. By default, all."""


class _Window(TypedDict, total=False):
    start: int
    """The first step that counts. By default 0."""
    end: int
    """The last step that counts. By default, the run's last."""


class WindowOptions(FinalOptions, _Window, total=False):
    """The options of `mean`, `sd`, `min` and `max`."""

    name: str
    """A name to follow X in the results, as in `X_NAME`, so that the observer can be listed more than once."""


class SumOptions(WindowOptions, total=False):
    """The options of `sum`."""

    discount: float
    """A factor for one unit of the model's time, such as 0.95. Each term is multiplied by `discount ** time`, with the
    time counted from 0 whatever `start` is. By default 1."""


class _Strided(TypedDict, total=False):
    stride: int
    """The number of steps from one value to the next. By default 1."""


class TrajectoryOptions(WindowOptions, _Strided):
    """The options of `trajectory`."""


class StatisticOptions(_Window, _Strided, total=False):
    """The options of one of a model's own `statistics`."""

    name: str
    """A name for the result, in place of the statistic's, so that it can be listed more than once."""


class TimeToOptions(TypedDict, total=False):
    """The options of `time_to`."""

    variable: str
    """The output to watch, or an element of one."""
    below: float
    """The level that the output must fall below. Give either this or `above`."""
    above: float
    """The level that the output must rise above."""
    name: str
    """A name for the result, in place of `time_to`."""


class ProbesOptions(TrajectoryOptions, total=False):
    """The options of `probes`."""

    periods: float | Numbers
    """The periods at which the power is measured, counted in strides. By default 2 and 4."""


class WaveletOptions(TrajectoryOptions, total=False):
    """The options of `wavelet`."""

    periods: float | Numbers
    """The periods of the spectrum, counted in strides. By default, a range that suits the run's length."""


class LyapunovOptions(TypedDict, total=False):
    """The options of `lyapunov`."""

    variables: Names
    """The state variables to perturb. By default, all but those that the step leaves unchanged. To leave out others,
    such as a clock or coloured noise, list the rest."""
    start: int
    """The step after which growth counts. By default, a fifth of `end`."""
    end: int
    """The last step that counts. By default, the run's last."""
    name: str
    """A name for the result, in place of `lyapunov`."""


class InvasionOptions(TypedDict, total=False):
    """The options of `invasion`."""

    invader: Names
    """The invader's variables in the state, or elements of them."""
    start: int
    """The step after which growth counts. By default, a fifth of `end`."""
    end: int
    """The last step that counts. By default, the run's last."""
    name: str
    """A name for the result, in place of `invasion`. Its parts are then along `part_of_NAME`."""
    partition: Names | Mapping[str, Names]
    """Up to four series parameters or residents' variables, whose effects `invasion_part` gives along `part`. A mapping
    gives each a name, and may join several variables under one. The state at every step is then kept, up to 4 million
    values a run."""
    residents: str | Sequence[Names]
    """The species to compare the invader with. `invasion_mechanism`, along `part`, is then the invader's part less the
    mean of theirs. Each is a variable, an element, or a list of its stages."""
    weights: float | Numbers
    """A weight for each resident, in place of the equal weights of that mean. They are used as given."""


class PeriodOptions(FinalOptions, _Strided, total=False):
    """The options of `period`."""

    longest: int
    """The longest period to look for, in the last 2 × `longest` values. By default 64, or a quarter of `steps` if that
    is less."""
    tolerance: float
    """The relative difference within which two values count as equal. By default 1e-4. An output that never repeats is
    left out if it has fallen to `tolerance` squared times its peak."""


class OrbitOptions(FinalOptions, _Strided, total=False):
    """The options of `orbit`."""

    samples: int
    """The number of values to keep. By default 64."""


class EquilibriaOptions(TypedDict, total=False):
    """The options of `equilibria`."""

    within: Mapping[str, Numbers]
    """The box to search, as `{variable: [low, high]}`, for variables, arrays or elements. A variable that is left out
    has no limits, and its starting value is the first guess. So name every species that starts at 0."""
    starts: int
    """The number of points in the box from which Newton's method starts, and of runs for the basins. By default 64."""
    most: int
    """The greatest number of equilibria to keep. By default 8."""
    basins: bool
    """False leaves out the basins of attraction, which take most of the time."""


class GrowthOptions(TypedDict, total=False):
    """The options of `growth`."""

    variable: Names
    """The state variable that grows, or a list of those that are its stages. It is needed only if the state has
    several."""
    start: int
    """If the matrix differs from step to step, the step after which growth counts. By default, a fifth of `end`."""
    end: int
    """If the matrix differs from step to step, the last step that counts. By default, the run's last."""
    name: str
    """A name to put in the results' names, so that the observer can be listed more than once."""


class ObserverOptions(TypedDict, total=False):
    """One built-in observer with its options, as `{"mean": {"start": 100}}`. See docs/observers.md."""

    trajectory: TrajectoryOptions
    final: FinalOptions
    mean: WindowOptions
    sd: WindowOptions
    sum: SumOptions
    min: WindowOptions
    max: WindowOptions
    time_to: TimeToOptions
    probes: ProbesOptions
    wavelet: WaveletOptions
    lyapunov: LyapunovOptions
    invasion: InvasionOptions
    period: PeriodOptions
    orbit: OrbitOptions
    equilibria: EquilibriaOptions
    growth: GrowthOptions
    log_likelihood: Mapping[str, Any]  # its keys include the error's parameters, which are named after the variables


_Observer: TypeAlias = str | ObserverOptions | Mapping[str, StatisticOptions]

Observe: TypeAlias = _Observer | Sequence[_Observer]
"""The argument `observe`. A name may be any string, since a model names its own events, outcomes, measures and
statistics."""
