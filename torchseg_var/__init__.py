"""Variational image segmentation for PyTorch.

Names load on first use, so importing the package costs nothing.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "api": ("segment",),
    "api.selection": ("select",),
    "tiling": ("segment_large",),
    "core": ("ConvergenceWarning", "EmptyPhaseWarning", "Model", "Segmentation", "Smoother"),
    "terms": (
        "AITV", "TV", "AbsoluteError", "Adaptive", "Fit", "Gaussian", "Histogram", "LogTV",
        "Regularizer", "SquaredError", "TransformedL1",
    ),
    "terms.bias_field": ("BiasField",),
    "models.regions": ("ChanVese", "FuzzyRegions"),
    "models.two_stage": ("TwoStage",),
    "models.rician_joint": ("RicianJoint",),
    "models.fuzzy_c_means": ("FuzzyCMeans",),
    "models.fuzzy_level_set": ("FuzzyLevelSet",),
    "models.allen_cahn": ("AllenCahn",),
    "models.elastica": ("Elastica",),
    "models.level_sets": ("BadshahChen", "RadaChen"),
    "models.convex_selective": ("ConvexSelective",),
    "models.smoothers.rof": ("ROF",),
    "models.smoothers.sat": ("SaT", "SLaT"),
    "models.smoothers.l0": ("L0Smoother",),
    "models.smoothers.potts": ("PottsSmoother",),
    "models.smoothers.mumford_shah": ("MumfordShahSmoother",),
    "models.smoothers.rician": ("RicianSmoother",),
    "nn": ("Refined", "SolverLayer", "TVLayer"),
}  # fmt: skip
_MODULES = ("io", "losses", "metrics", "noise", "ops", "scenes", "train")
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names}

__all__ = sorted(_HOME_OF)


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{name}")
    if name in _HOME_OF:
        return getattr(import_module(f"{__name__}.{_HOME_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_MODULES]
