"""From whatever a user holds to a batch of one, and from its result back."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .. import io
from ..core import Segmentation
from ..core.trees import map_tensors

ChannelAxis = int | Literal["auto"] | None


@dataclass(frozen=True)
class Single:
    """One image as a model takes it, and what is needed to answer in the user's terms.

    Attributes:
        image: Floats `(1, C, *S)`: the input less `offset`, over `scale`.
        mask: `(1, *S)`, from the caller and the file together.
        spacing: From the caller, else from the file.
    """

    image: Tensor
    mask: Tensor | None
    spacing: Sequence[float] | None
    original: Any
    channel_axis: int | None
    offset: float
    scale: float

    def grid(self, name: str, value: Any) -> Tensor:
        """An array, tensor, picture or file that holds one whole number per pixel, as `(1, *S)`."""
        return _grid(name, value, self.image)

    def answer(self, result: Segmentation) -> Segmentation:
        """Drop the batch axis, and restore the input's kind, units and channel layout."""
        as_tensor = isinstance(self.original, Tensor)
        channels = 1 if self.channel_axis is None else self.original.shape[self.channel_axis]

        def laid_out(x: Tensor | None, axis: int | None, in_units: bool = True) -> Tensor | None:
            if x is None:
                return None
            if in_units and (self.offset or self.scale != 1):
                x = (x.double() if self.offset else x) * self.scale + self.offset
            if axis is None:
                return x.squeeze(1)
            return x.expand(-1, channels, *x.shape[2:]).movedim(1, axis % (x.ndim - 1) + 1)

        fields = vars(result) | {
            "means": laid_out(result.means.mT, None if self.channel_axis is None else -1),
            "restored": laid_out(result.restored, self.channel_axis),
            "bias_field": laid_out(result.bias_field, self.channel_axis, in_units=False),
            "image": None,
        }
        fields = map_tensors(lambda x: x[0] if as_tensor else x[0].cpu().numpy()[()], fields)
        return replace(Segmentation(**fields), image=self.original, channel_axis=self.channel_axis)


def load(
    image: Any,
    *,
    intensities: str,
    channel_axis: ChannelAxis = "auto",
    mask: Any = None,
    spacing: Sequence[float] | None = None,
    device: torch.device | str | None = None,
) -> Single:
    """Read `image` for a model with these `intensities` (see `Solver`)."""
    visible = None
    if isinstance(image, str | os.PathLike) or _is_picture(image):
        if channel_axis != "auto":
            raise ValueError(
                "channel_axis is for arrays; a file or a PIL image knows its channels."
            )
        file = _read(image)
        image, channel_axis = (
            (file.pixels[0], -1) if file.pixels.shape[-1] > 1 else (file.pixels[0, ..., 0], None)
        )
        visible = None if file.mask is None else file.mask[0]
        spacing = file.spacing if spacing is None else spacing
    elif not isinstance(image, Tensor):
        if np.ma.isMaskedArray(image):
            visible = ~np.ma.getmaskarray(image)
        image = np.asarray(image)
    axis = _channel_axis(image, channel_axis, spacing)
    if visible is not None and visible.ndim == image.ndim and axis is not None:
        visible = visible.all(axis)

    pixels = image.detach() if isinstance(image, Tensor) else image
    values = _tensor("image", pixels)
    values = (values[None] if axis is None else values.movedim(axis, 0))[None]
    masks = [_grid("mask", m, values) != 0 for m in (mask, visible) if m is not None]
    inside = None if not masks else masks[0] & masks[-1]
    values, offset, scale = _floats(values, inside, intensities)
    if values.shape[1] == 3 and _is_grey(values):
        values = values[:, :1]
    inside = None if inside is None else inside.to(device)
    return Single(values.to(device), inside, spacing, image, axis, offset, scale)


def _is_picture(value: Any) -> bool:
    return "PIL.Image" in sys.modules and isinstance(value, sys.modules["PIL.Image"].Image)


def _read(source: Any) -> Any:
    file = io.from_pillow(source) if _is_picture(source) else io.read_image(source)
    if len(file.pixels) > 1:
        raise ValueError(
            f"{source} holds {len(file.pixels)} frames. Read it with `io.read_image` and pass one, "
            "or use the `torchseg-var segment` command, which takes them all."
        )
    return file


def _channel_axis(image: Any, axis: ChannelAxis, spacing: Any) -> int | None:
    shape = tuple(image.shape)
    if axis == "auto":
        axis = 0 if isinstance(image, Tensor) else -1
        spatial = hasattr(spacing, "__len__") and len(spacing) == len(shape)
        if len(shape) < 3 or shape[axis] not in (1, 3, 4) or spatial:
            axis = None
    elif axis is not None and not (isinstance(axis, int) and -len(shape) <= axis < len(shape)):
        raise ValueError(f'channel_axis must be "auto", None or an axis of {shape}, not {axis!r}.')
    if len(shape) - (axis is not None) not in (2, 3) or 0 in shape:
        raise ValueError(
            f"image must be one 2-D or 3-D image and not empty, but has shape {shape}. Name its "
            "channels with channel_axis=, or pass a batch to a model's `solve`."
        )
    return axis


def _tensor(name: str, value: Any) -> Tensor:
    """A tensor of the same numbers, which shares memory with an array if torch can."""
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} must be real, not {value.dtype}; take its absolute value.")
        return value
    array: NDArray[Any] = np.asarray(value)
    if array.dtype.kind not in "buif":
        raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
    dtype = np.dtype(float) if array.dtype.itemsize > 8 else array.dtype.newbyteorder("=")
    if dtype == np.uint64 and array.size and array.max() < 2**63:
        dtype = np.dtype(np.int64)
    return torch.from_numpy(np.require(array, dtype, ("C", "W", "A", "E")))


def _grid(name: str, value: Any, like: Tensor) -> Tensor:
    if isinstance(value, str | os.PathLike):
        value = io.read_mask(value) if name == "mask" else io.read_labels(value)
    grid = _tensor(name, value)
    if grid.shape != like.shape[2:]:
        raise ValueError(
            f"{name} must have the image's shape {tuple(like.shape[2:])}, not {tuple(grid.shape)}."
        )
    if grid.is_floating_point() and not (grid == grid.round()).all():
        raise ValueError(f"{name} must hold whole numbers or booleans; threshold it first.")
    return grid[None].to(like.device, torch.bool if grid.dtype == torch.bool else torch.int64)


def _floats(values: Tensor, mask: Tensor | None, intensities: str) -> tuple[Tensor, float, float]:
    """float32 values, and the offset and scale that they leave out."""
    if intensities == "unit" and values.dtype in (torch.uint8, torch.uint16):
        scale = float(torch.iinfo(values.dtype).max)
        return values.float() / scale, 0.0, scale
    if intensities == "unit" or values.element_size() <= 2:
        return values.float(), 0.0, 1.0
    # float32 cannot hold small differences on a huge offset, nor the squares of extreme values.
    sample = values.flatten() if mask is None else values[:, :, mask[0]].flatten()
    sample = sample[:: len(sample) // 509 + 1].double()
    sample = sample[sample.isfinite()]
    if len(sample) == 0:
        return values.float(), 0.0, 1.0
    centre = sample.median().item()
    spread = (sample - centre).abs().max().item()
    offset = centre if intensities == "relative" and abs(centre) > 16 * spread else 0.0
    size = abs(centre - offset) + spread
    scale = size if size and not 1e-6 < size < 1e9 else 1.0
    if offset:
        values = values - int(offset) if values.dtype == torch.int64 else values.double() - offset
    return (values if scale == 1 else values.double() / scale).float(), offset, scale


def _is_grey(values: Tensor) -> bool:
    red, green, blue = values.unbind(1)
    return torch.equal(red, green) and torch.equal(red, blue)
