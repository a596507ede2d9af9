"""Solving one loaded image, and saying what is wrong with the result."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchseg_var import ops
from torchseg_var.api.inputs import LoadedImage
from torchseg_var.api.outlines import (
    OBJECT_LIMITS,
    REGION_LIMITS,
    Alignment,
    Edges,
    Limits,
    Outline,
)
from torchseg_var.api.progress import progress_bar
from torchseg_var.core import (
    Callback,
    EmptyPhaseWarning,
    Model,
    PoorFitWarning,
    Segmentation,
    check_number,
)
from torchseg_var.core.driver import Held, held_warnings
from torchseg_var.core.problem import relative_spacing
from torchseg_var.terms import Objects
from torchseg_var.terms.fixed import FixedFit

_OFF_THE_EDGES = "The outline does not follow the image's edges, so the mask is probably wrong. "
ADVICE_FOR_REGIONS = _OFF_THE_EDGES + (
    'For objects on a background, try objects="dark" or objects="bright" with object_size=; for '
    "texture, markers=; for heavy noise, more smoothness."
)
ADVICE_FOR_OBJECTS = _OFF_THE_EDGES + (
    "Check that object_size is wider than the widest object, or paint a few strokes as markers=."
)
ADVICE_FOR_SHADING = (
    "Part of the outline crosses no edge, as under uneven light, so the mask is probably wrong. "
    'Try objects="dark" or objects="bright" with object_size=.'
)
NOTHING_TO_FIND = (
    "Nothing stands out from the noise, so the mask is empty. If there are objects, check objects= "
    "and object_size=, or mark some with markers=."
)


@dataclass
class Job:
    """An image, and the arguments that stay the same whichever model tries it."""

    loaded: LoadedImage
    smoothness: float  # a factor on the model's own
    callback: Callback | None
    markers: Tensor | None = None

    def solve(self, model: Model[Any, Any], **inputs: Any) -> Segmentation:
        """The model's result, as a batch of one."""
        if check_number("smoothness", self.smoothness) != 1:
            inputs["smoothness"] = self.smoothness * getattr(model, "smoothness", 1.0)
        loaded = self.loaded
        return model.solve(
            loaded.image,
            mask=loaded.mask,
            spacing=loaded.spacing,
            markers=self.markers,
            callback=self.callback,
            **inputs,
        )

    def attempt(self, model: Model[Any, Any]) -> "Attempt":
        """Solve, and keep the warnings for later."""
        with held_warnings() as warnings:
            return Attempt(self.solve(model), self.edges, warnings)

    @cached_property
    def edges(self) -> Edges:
        """The edges that results are judged by."""
        return self.edges_of(self.loaded.image)

    def edges_of(self, image: Tensor) -> Edges:
        """Those of another image on the same grid."""
        mask = None if self.loaded.mask is None else self.loaded.mask[:, None]
        spacing = relative_spacing(self.loaded.spacing, image.ndim - 2)
        return Edges(ops.fill_outside(image.contiguous(), mask), mask, spacing)


@dataclass
class Attempt:
    """A result that the user has not seen yet."""

    result: Segmentation
    edges: Edges
    warnings: list[Held] = field(default_factory=list)
    found_nothing: bool = False

    @cached_property
    def outline(self) -> Outline:
        """Where its labels change."""
        return Outline.of(self.result.labels[0])

    @cached_property
    def alignment(self) -> Alignment | None:
        """How its outline lies on the finest edges, or `None` if there is no need to ask."""
        explained = self.edges.explains(self.result.labels, self.result.probs.shape[1])
        return None if explained or not self.outline.length else self.edges.align(self.outline)

    @property
    def has_objects(self) -> bool:
        """Whether any pixel is in the second of its two phases."""
        return bool(self.result.labels.max() == 1)

    def is_poor(self, limits: Limits = REGION_LIMITS) -> bool:
        """Whether its outline misses the image's edges."""
        finest, phases = self.alignment, self.result.probs.shape[1]
        return finest is not None and self.edges.is_poor(self.outline, finest, limits, phases)

    def cuts_shading(self) -> bool:
        """Whether a stretch of its outline runs through what seems to be shading."""
        return self.alignment is not None and self.edges.cuts_shading(self.outline, self.alignment)

    def judged(self, *, objects: bool, shading: bool = False) -> "Attempt":
        """Itself, with a `PoorFitWarning` if it deserves one as a mask of `objects` or regions.

        With `shading`, an outline through uneven light deserves one too.
        """
        if objects and not self.has_objects:
            self.warnings = [w for w in self.warnings if w[1] is not EmptyPhaseWarning]
            self.warnings.append((NOTHING_TO_FIND, PoorFitWarning))
            self.found_nothing = True
        elif self.is_poor(OBJECT_LIMITS if objects else REGION_LIMITS):
            advice = ADVICE_FOR_OBJECTS if objects else ADVICE_FOR_REGIONS
            self.warnings.append((advice, PoorFitWarning))
        elif shading and self.cuts_shading():
            self.warnings.append((ADVICE_FOR_SHADING, PoorFitWarning))
        return self


def finds_objects(model: Model[Any, Any]) -> bool:
    """Whether the model's fit is `Objects`."""
    return isinstance(getattr(model, "fit", None), Objects)


def learned_channels(model: Model[Any, Any]) -> int:
    """The channels of the images that the model was learned on, or 0 if it takes any number."""
    return getattr(getattr(model, "fit", None), "channels", 0)


def is_taught(model: Model[Any, Any]) -> bool:
    """Whether marks or labels say what its phases are. Their outlines need not lie on edges."""
    return isinstance(getattr(model, "fit", None), FixedFit) and not finds_objects(model)


@torch.no_grad()
def solve_judged(job: Job, model: Model[Any, Any]) -> Attempt:
    """Solve with this model and no other."""
    with model.backend_scope():
        attempt, objects = job.attempt(model), finds_objects(model)
        if attempt.result.bias_field is not None and attempt.result.restored is not None:
            attempt.edges = job.edges_of(attempt.result.restored)  # Its phases are even there.
        return attempt if is_taught(model) else attempt.judged(objects=objects, shading=not objects)


def solve_loaded(
    model: Model[Any, Any], loaded: LoadedImage, smoothness: float, progress: bool, **inputs: Any
) -> Segmentation:
    """Solve without judging, and answer in the user's terms."""
    with progress_bar(progress) as callback:
        job = Job(loaded, smoothness, callback, inputs.pop("markers", None))
        return loaded.answer(job.solve(model, **inputs))
