"""The observer `growth`: the growth rate, stable structure and reproductive values of a population when it is rare."""

from .rare import MAX_CLASSES, is_steady
from .steady import SteadyGrowth
from .varying import VaryingGrowth

__all__ = ["MAX_CLASSES", "SteadyGrowth", "VaryingGrowth", "is_steady"]
