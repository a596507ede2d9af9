"""One image in, one result out, with no tuning."""

from .methods import METHODS, build_model
from .segmentation import segment

__all__ = ["METHODS", "build_model", "segment"]
