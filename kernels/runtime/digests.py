"""A short name for any plain data. Stores and their paths hold these, so the way it is made cannot change."""

import hashlib
from typing import Any


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]
