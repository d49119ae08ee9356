"""A short hash of any plain data. Stores and their paths hold these hashes, so the way they are made cannot change."""

import hashlib


def digest(*parts: object) -> str:
    """Return the first 16 hexadecimal digits of the SHA-256 of the arguments' `repr`."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
