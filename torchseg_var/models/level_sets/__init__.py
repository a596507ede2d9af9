"""The selective level sets of Badshah and Chen and of Rada and Chen, with four solvers each."""

from .badshah_chen import BadshahChen
from .rada_chen import RadaChen

__all__ = ["BadshahChen", "RadaChen"]
