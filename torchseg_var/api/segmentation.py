"""`segment`."""

import copy
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, get_args

import torch

from torchseg_var.api.attempts import Job, learned_channels, solve_judged
from torchseg_var.api.automatic import solve_automatically
from torchseg_var.api.footprint import memory_check
from torchseg_var.api.inputs import ChannelAxis, load
from torchseg_var.api.methods import build_model, default_model
from torchseg_var.api.progress import progress_bar
from torchseg_var.core import Model, Segmentation, check_choice, check_count, check_number
from torchseg_var.core.driver import warn
from torchseg_var.terms.features import Features
from torchseg_var.terms.objects import Objects, Polarity


def segment(
    image: Any,
    phases: int = 2,
    *,
    objects: Polarity | None = None,
    object_size: float | None = None,
    method: str | Model[Any, Any] = "auto",
    smoothness: float = 1.0,
    channel_axis: ChannelAxis = "auto",
    markers: Any = None,
    mask: Any = None,
    spacing: Sequence[float] | None = None,
    device: torch.device | str | None = None,
    progress: bool = False,
) -> Segmentation:
    """Split one image into regions of like intensity or colour, or find the objects in it.

    A result whose outline does not follow the image's edges comes with a `PoorFitWarning`.

    Args:
        image: A path, NumPy array, PIL image, tensor or `io.ImageFile`; 2-D or 3-D, of any real
            dtype and range.
        phases: The number of regions. They are numbered from dark to bright. A model given as
            `method` brings its own number, if it has one.
        objects: `"dark"` or `"bright"`, to find such objects on a background. They get label 1.
        object_size: The side, in pixels of the finest axis, of a square that fits inside no
            object. With it the background may vary. For lines, a few times their width will do.
        method: A model, or its name in snake case. `"auto"` starts with `"chan_vese"` for two
            phases and `"fuzzy_regions"` for more. It also levels shading, and leaves out padding
            and scale bars.
        smoothness: Raise it for smoother, larger regions; lower it to keep detail.
        channel_axis: `"auto"` reads a last axis (of a tensor, a first axis) of size 1, 3 or 4 as
            channels, unless `spacing` has an entry for every axis. `None` means no channels.
        markers: Integers of the image's shape: 0 is unmarked, and k + 1 pins a pixel to phase k.
            Strokes on every phase also teach `"auto"` the phases' colours and textures.
        mask: Pixels where it is false have no influence, and get label −1.
        spacing: The voxel size per axis; by default the file's.
        device: Where to compute; by default where the image is.
        progress: Whether to draw a progress bar.

    Returns:
        A `Segmentation` without a batch axis: of tensors for a tensor, else of NumPy arrays.

    Example:
        >>> image, truth = tsv.scenes.shapes()
        >>> result = tsv.segment(tsv.noise.salt_and_pepper(image, 0.3, seed=0))
        >>> tsv.metrics.dice(result.labels, truth) > 0.98
        True
    """
    phases = check_count("phases", phases, 2)
    if method == "auto" and objects is object_size is None:
        model = default_model(phases)
    else:
        model = resolve_model(method, phases, objects, object_size)
    may_teach = method == "auto" and objects is None and markers is not None
    costliest = build_model("auto", phases, fit=Features()) if may_teach else model
    loaded = load(
        image,
        intensities=model.intensities,
        channel_axis=channel_axis,
        mask=mask,
        spacing=spacing,
        device=device,
        admit=memory_check(costliest, device, "Use segment_large"),
    )
    loaded = loaded.with_channels(learned_channels(model))
    markers = None if markers is None else loaded.grid("markers", markers)
    # Inference mode saves time on each small operation. Its tensors cannot enter a graph later,
    # so it is only for results that leave as arrays, and for models that nobody else holds.
    unseen = method == "auto" and not isinstance(loaded.original, torch.Tensor)
    with progress_bar(progress) as callback, torch.inference_mode() if unseen else nullcontext():
        job = Job(loaded, smoothness, callback, markers=markers)
        attempt = solve_automatically(job, model) if method == "auto" else solve_judged(job, model)
    for warning in attempt.warnings:
        warn(*warning)
    return loaded.answer(attempt.result)


def resolve_model(
    method: Any, phases: int, objects: Polarity | None = None, object_size: float | None = None
) -> Model[Any, Any]:
    """The model that `method` names or is, with this many phases, and for these objects."""
    if objects is not None:
        check_choice("objects", objects, get_args(Polarity))
        size = None if object_size is None else check_number("object_size", object_size, 2)
        if phases != 2:
            raise ValueError(f"objects= gives two phases, so phases cannot be {phases}.")
        if method not in ("auto", "chan_vese", "fuzzy_regions"):
            raise ValueError(
                'objects= needs the method "auto", "chan_vese" or "fuzzy_regions". To set up a '
                "model yourself, give it `fit=Objects(polarity, size)`."
            )
        return build_model(method, fit=Objects(objects, size))
    if object_size is not None:
        raise ValueError('object_size needs objects="dark" or objects="bright".')
    if isinstance(method, str):
        return build_model(method, phases)
    if not isinstance(method, Model):
        raise TypeError(f"method must be a name or a model such as `ChanVese()`, not {method!r}.")
    if phases in (2, method.phases):
        return method
    if method.phases is not None:
        raise ValueError(f"phases is {phases}, but the model has {method.phases}; give only one.")
    model = copy.copy(method)
    model.phases = phases
    return model
