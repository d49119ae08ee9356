"""Threefry-2x32 with 20 rounds (Salmon et al. 2011).

Written out by hand because `jax.random` loops over the rounds on a CPU, which keeps XLA from fusing them
(`python -m benchmarks coexistence`).
"""

from typing import Any, TypeAlias

import jax
import numpy as np

Key: TypeAlias = tuple[Any, Any]  # two words of uint32, or two arrays of them

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def threefry(key: Key, counter: Key) -> Key:
    """Return two random words from a key and a counter, each a pair of uint32 arrays. One-to-one for a given key."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    a = counter[0] + key[0]
    b = counter[1] + key[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = a ^ ((b << bits) | (b >> (32 - bits)))
        a = a + schedule[group % 3]
        b = b + (schedule[(group + 1) % 3] + np.uint32(group))
    return a, b
