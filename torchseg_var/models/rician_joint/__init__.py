"""Restoration and segmentation at once, for blurred images with Rician noise."""

from .model import RicianJoint

__all__ = ["RicianJoint"]
