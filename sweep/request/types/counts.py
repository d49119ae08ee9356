"""The types of the choices that fits share with the observer `log_likelihood`."""

from typing import Literal

Transform = Literal["plain", "sqrt", "log"]
"""The scale on which errors are measured."""
