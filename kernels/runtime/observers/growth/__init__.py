"""The observer `growth`: how fast some variables grow when they are rare, and in what shape."""

from .rare import MOST_CLASSES, is_steady
from .steady import SteadyGrowth
from .varying import VaryingGrowth

__all__ = ["MOST_CLASSES", "SteadyGrowth", "VaryingGrowth", "is_steady"]
