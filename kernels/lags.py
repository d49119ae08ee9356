"""Reading the past of a map at a lag that is an ordinary parameter, so that one compilation serves every lag."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .draws.inversion import rounding_tolerance
from .errors import SweepError

LAG_OUTSIDE = (
    "sweep.lagged got a lag that is negative, not a number, or longer than `past` holds. `past` needs one more row "
    "than the longest lag"
)


def lagged(past: ArrayLike, lag: ArrayLike) -> jax.Array:
    """Look up a variable's value `lag` steps ago, in a map. The lag can be swept and fitted with one compilation.

    A run whose lag is negative, or longer than `past` holds, is flagged. See docs/arrays_and_time.md.

    Args:
        past: The variable's values along the first axis, newest first: `past[k]` is its value k steps ago.
        lag: One number of steps, from 0 to `len(past) - 1`. A fractional lag interpolates linearly between the two
            nearest steps, so it has a derivative.

    Returns:
        An array of the shape of `past[0]`. It has floats, unless `past` and `lag` are both of an integer type.

    Example:
        >>> import jax.numpy as jnp
        >>> import sweep
        >>> float(sweep.lagged(jnp.array([10.0, 20.0, 40.0]), 1.25))
        25.0
    """
    past = jnp.asarray(past)
    lag = jnp.asarray(lag)
    if not past.ndim or not len(past):
        raise SweepError(f"In sweep.lagged, `past` needs a row for each lag from 0 up. It has the shape {past.shape}.")
    if lag.ndim:
        raise SweepError(
            f"In sweep.lagged, `lag` must be one number, and it has the shape {lag.shape}. To give each column of "
            "`past` its own lag, write jax.vmap(sweep.lagged, (1, 0))(past, lags)."
        )
    longest = len(past) - 1
    is_fractional = jnp.issubdtype(lag.dtype, jnp.floating)
    lag = _forgive_rounding(lag, longest) if is_fractional else lag.astype(int)
    is_covered = (lag >= 0) & (lag <= longest)
    if not isinstance(is_covered, jax.core.Tracer) and not is_covered:
        raise SweepError(f"{LAG_OUTSIDE}. It has {len(past)} rows, and the lag is {float(lag):g}.")

    def row(index: jax.Array) -> jax.Array:
        """Read a row. For a lag that is not covered, read past the end, which the engine reports."""
        return past[jnp.where(is_covered, index, longest + 1).astype(int)]

    if not is_fractional:
        return row(lag)
    # The longest lag counts as the end of the last interval, so that it has that interval's derivative.
    newer = jnp.minimum(jnp.floor(lag), max(longest - 1, 0))
    weight = jnp.where(is_covered, lag - newer, jnp.nan)
    older = jnp.minimum(newer + 1, longest)
    first, second = row(newer), row(older)
    # A row that has no weight must not spoil the result by being infinite or NaN.
    first = jnp.where((weight == 1) & ~jnp.isfinite(first), second, first)
    second = jnp.where((weight == 0) & ~jnp.isfinite(second), first, second)
    return (1 - weight) * first + weight * second


def _forgive_rounding(lag: jax.Array, longest: int) -> jax.Array:
    """Move a lag back to `longest` if only rounding has carried it further, as in `delay / dt`. Keep its derivative."""
    excess = jax.lax.stop_gradient(lag - longest)
    return lag - jnp.where((excess > 0) & (excess <= rounding_tolerance(lag) * longest), excess, 0)
