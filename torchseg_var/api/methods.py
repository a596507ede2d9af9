"""Models by name."""

import functools
from importlib import import_module
from typing import Any

import torch

from torchseg_var.core import Model, check_choice

METHODS = {
    "chan_vese": "ChanVese",
    "fuzzy_regions": "FuzzyRegions",
    "two_stage": "TwoStage",
    "rician_joint": "RicianJoint",
    "fuzzy_c_means": "FuzzyCMeans",
    "fuzzy_level_set": "FuzzyLevelSet",
    "allen_cahn": "AllenCahn",
    "elastica": "Elastica",
}


def build_model(method: str, phases: int = 2, **options: Any) -> Model[Any, Any]:
    """The model of this snake-case name; `"auto"` is Chan-Vese for two phases, else fuzzy regions.

    Example:
        >>> type(build_model("auto", 3)).__name__
        'FuzzyRegions'
    """
    if check_choice("method", method, ("auto", *METHODS)) == "auto":
        method = "chan_vese" if phases == 2 else "fuzzy_regions"
    return getattr(import_module("torchseg_var"), METHODS[method])(phases=phases, **options)


@functools.lru_cache(16)
def default_model(phases: int) -> Model[Any, Any]:
    """The model of `"auto"`. All callers share it, so none may change it or hand it out."""
    with torch.device("cpu"), torch.inference_mode(False):
        return build_model("auto", phases)
