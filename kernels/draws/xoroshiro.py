"""xoroshiro64** (Blackman & Vigna 2021), for the draws of exact transitions and of noise in continuous time.

Threefry would be a third of the operations of a transition or a substep. It seeds this generator afresh for each step
of each run, so a run's draws still depend on nothing but its key.
"""

import jax
import jax.numpy as jnp
import numpy as np

from .inversion import pair_to_unit_interval, to_unit_interval
from .threefry import Key


def _rotate_left(word: jax.Array, bits: int) -> jax.Array:
    return (word << bits) | (word >> (32 - bits))


def next_word(state: Key) -> tuple[jax.Array, Key]:
    """Return a random uint32 word, and the generator's next state."""
    first, second = state
    word = _rotate_left(first * np.uint32(0x9E3779BB), 5) * np.uint32(5)
    mixed = first ^ second
    return word, (_rotate_left(first, 26) ^ mixed ^ (mixed << 9), _rotate_left(mixed, 13))


def next_uniform(state: Key) -> tuple[jax.Array, Key]:
    """Return a uniform draw with the resolution of `Rng.uniform`, and the generator's next state."""
    word, state = next_word(state)
    if jnp.result_type(float) == jnp.float32:
        return to_unit_interval(word), state
    other, state = next_word(state)
    return pair_to_unit_interval(word, other), state
