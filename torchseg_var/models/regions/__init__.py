"""Piecewise-constant region models, with a fit and a regulariser of the user's choice."""

from .chan_vese import ChanVese
from .fuzzy_regions import FuzzyRegions

__all__ = ["ChanVese", "FuzzyRegions"]
