"""Numbers as unsigned integers in the same order, which can be compared, halved and cut into digits."""

import jax
import jax.numpy as jnp
import numpy as np


def _unsigned(dtype: np.dtype) -> np.dtype:
    return np.dtype(f"uint{8 * dtype.itemsize}")


def _top_bit(dtype: np.dtype) -> np.ndarray:
    return np.array(1 << (8 * dtype.itemsize - 1), _unsigned(dtype))


def _negative_nans(dtype: np.dtype) -> np.ndarray:
    """How many patterns of bits are a NaN with a minus sign."""
    return np.array((1 << jnp.finfo(dtype).nmant) - 1, _unsigned(dtype))


def encoded(values: jax.Array) -> jax.Array:
    """Unsigned integers in the order of the values, one for each pattern of bits. NaNs come last."""
    dtype = values.dtype
    bits = values.view(_unsigned(dtype))
    top = _top_bit(dtype)
    if jnp.issubdtype(dtype, jnp.floating):
        return jnp.where(bits >= top, ~bits, bits | top) - _negative_nans(dtype)  # those wrap round to the end
    return bits ^ top if jnp.issubdtype(dtype, jnp.signedinteger) else bits


def decoded(words: jax.Array, dtype: np.dtype) -> jax.Array:
    top = _top_bit(dtype)
    if jnp.issubdtype(dtype, jnp.floating):
        words += _negative_nans(dtype)
        return jnp.where(words >= top, words ^ top, ~words).view(dtype)
    return (words ^ top if jnp.issubdtype(dtype, jnp.signedinteger) else words).view(dtype)


def sort_key(values: jax.Array) -> jax.Array:
    """Unsigned integers that also tie where JAX's sort has a tie: among zeros, and among NaNs."""
    words = encoded(values)
    if not jnp.issubdtype(values.dtype, jnp.floating):
        return words
    words = jnp.where(values == 0, _top_bit(values.dtype) - _negative_nans(values.dtype), words)
    return jnp.where(jnp.isnan(values), ~jnp.zeros_like(words), words)
