"""Euler's elastica: a boundary term with curvature, which favours convex objects."""

from .model import Elastica

__all__ = ["Elastica"]
