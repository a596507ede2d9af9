"""The convex model that selects one object from clicks or scribbles."""

from .model import ConvexSelective

__all__ = ["ConvexSelective"]
