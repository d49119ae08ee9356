"""An order-preserving encoding of numbers as unsigned integers, which can be compared, bisected and cut into digits."""

import jax
import jax.numpy as jnp
import numpy as np


def _unsigned(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"uint{8 * dtype.itemsize}")


def _top_bit(dtype: np.dtype) -> np.ndarray:
    return np.array(1 << (8 * dtype.itemsize - 1), _unsigned(dtype))


def _negative_nan_count(dtype: np.dtype) -> np.ndarray:
    """Return the number of bit patterns that are a NaN with a minus sign."""
    return np.array((1 << jnp.finfo(dtype).nmant) - 1, _unsigned(dtype))


def encode(values: jax.Array) -> jax.Array:
    """Map values to unsigned integers in the same order, one for each bit pattern. NaNs come last."""
    dtype = values.dtype
    bits = values.view(_unsigned(dtype))
    top = _top_bit(dtype)
    if jnp.issubdtype(dtype, jnp.floating):
        ordered = jnp.where(bits >= top, ~bits, bits | top)
        return ordered - _negative_nan_count(dtype)  # negative NaNs wrap round to the end
    return bits ^ top if jnp.issubdtype(dtype, jnp.signedinteger) else bits


def decode(words: jax.Array, dtype: np.dtype) -> jax.Array:
    """Invert `encode`, giving values of this dtype."""
    top = _top_bit(dtype)
    if jnp.issubdtype(dtype, jnp.floating):
        words += _negative_nan_count(dtype)
        return jnp.where(words >= top, words ^ top, ~words).view(dtype)
    return (words ^ top if jnp.issubdtype(dtype, jnp.signedinteger) else words).view(dtype)


def sort_key(values: jax.Array) -> jax.Array:
    """Encode values so that they also tie where JAX's sort has a tie: among zeros, and among NaNs."""
    words = encode(values)
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return words
    words = jnp.where(values == 0, _top_bit(values.dtype) - _negative_nan_count(values.dtype), words)
    return jnp.where(jnp.isnan(values), ~jnp.zeros_like(words), words)
