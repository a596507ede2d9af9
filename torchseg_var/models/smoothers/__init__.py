"""Smoothers: image in, image out. Each can be the first stage of `TwoStage`."""
