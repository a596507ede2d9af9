"""Per-sample image statistics that never read a value back to the host.

Masks are boolean, `(B, 1, *S)`. The global statistics look at an even sample of the pixels, so
they cost little at any size.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

MASKED_SAMPLE = 1 << 14  # pixels; more give steadier statistics, and take longer
_LUMINANCE = (0.2126, 0.7152, 0.0722)
_GOLDEN = 40503  # 2¹⁶ over the golden ratio: jitter that no image grid resonates with


def unsqueeze_like(x: Tensor, like: Tensor) -> Tensor:
    """Append axes of size 1 until `x` has as many axes as `like`."""
    return x.reshape(*x.shape, *[1] * (like.ndim - x.ndim))


def brightness(colours: Tensor) -> Tensor:
    """Luminance if the last axis is RGB, else its mean."""
    if colours.shape[-1] != 3:
        return colours.mean(-1)
    red, green, blue = colours.unbind(-1)
    return _LUMINANCE[0] * red + _LUMINANCE[1] * green + _LUMINANCE[2] * blue


def masked_mean(x: Tensor, mask: Tensor | None = None) -> Tensor:
    """The mean of each channel over the mask, keeping all axes."""
    axes = tuple(range(2, x.ndim))
    if mask is None:
        return x.mean(axes, keepdim=True)
    inside = torch.where(mask, x, 0).sum(axes, keepdim=True)
    return inside / mask.sum(axes, keepdim=True, dtype=x.dtype).clamp(min=1)


def fill_outside(x: Tensor, mask: Tensor | None) -> Tensor:
    """`x`, with its mean over the mask at every pixel outside it."""
    return x if mask is None else torch.where(mask, x, masked_mean(x, mask))


def region_means(image: Tensor, weights: Tensor) -> Tensor:
    """Means `(B, K, C)` under weights `(B, K, *S)`. An empty region takes the mean of all."""
    weights = weights.flatten(2)
    sums = torch.stack(
        [(weights * plane[:, None]).sum(2) for plane in image.flatten(2).unbind(1)], 2
    )
    sizes = weights.sum(2, keepdim=True)
    overall = sums.sum(1, keepdim=True) / sizes.sum(1, keepdim=True).clamp(min=1e-6)
    return (sums + 1e-6 * overall) / (sizes + 1e-6)


def sample_ranks(inside: Tensor, count: int) -> Tensor:
    """`count` evenly spread ranks `(B, count)` among `inside` `(B, 1)` pixels."""
    index = torch.arange(count, device=inside.device)
    return (index * inside + (inside * (index * _GOLDEN & 0xFFFF) >> 16)) // count


def sample_count(pixels: int, masked: bool) -> int:
    """How many of an image's pixels the statistics look at.

    With a mask, the count does not grow with the empty space around it.
    """
    return min(pixels, MASKED_SAMPLE if masked else max(512, min(12 * math.isqrt(pixels), 1 << 16)))


def sample_positions(image: Tensor, mask: Tensor | None = None, count: int | None = None) -> Tensor:
    """Flat indices `(B, n)` of an even, fixed sample of the pixels in the mask."""
    pixels = math.prod(image.shape[2:])
    count = sample_count(pixels, mask is not None) if count is None else min(count, pixels)
    if mask is None:
        inside = torch.full((1, 1), pixels, device=image.device)
        return sample_ranks(inside, count).expand(image.shape[0], -1)
    rank = mask.flatten(1).cumsum(1)
    return torch.searchsorted(rank, sample_ranks(rank[:, -1:], count) + 1).clamp(max=pixels - 1)


def take(x: Tensor, positions: Tensor) -> Tensor:
    """The values `(B, C, n)` of `(B, C, *S)` at flat `positions`."""
    return x.flatten(2).gather(2, positions[:, None].expand(-1, x.shape[1], -1))


def unravel(positions: Tensor, shape: Sequence[int]) -> list[Tensor]:
    """Per axis, the indices of flat positions. Unlike torch's, it copies nothing to a device."""
    indices: list[Tensor] = []
    for size in reversed(shape):
        indices.insert(0, positions % size)
        positions = positions // size
    return indices


def neighbours(positions: Tensor, shape: Sequence[int], axis: int) -> Tensor:
    """The flat indices of the next pixels along an axis; at the border, of those before."""
    stride, size = math.prod(shape[axis + 1 :]), shape[axis]
    if size == 1:
        return positions
    at_border = positions % (size * stride) >= (size - 1) * stride
    return torch.add(positions + stride, at_border, alpha=-2 * stride)


def gradient_at(image: Tensor, positions: Tensor, spacing: Sequence[float] | None) -> Tensor:
    """Central differences `(B, C, d, n)` at flat positions; the border repeats its pixels."""
    shape, parts = image.shape[2:], []
    for axis, length in enumerate(spacing or [1.0] * len(shape)):
        stride = math.prod(shape[axis + 1 :])
        index = positions // stride % shape[axis]
        ahead, behind = (
            positions + stride * (index < shape[axis] - 1),
            positions - stride * (index > 0),
        )
        parts.append((take(image, ahead) - take(image, behind)) / (2 * length))
    return torch.stack(parts, 2)


def ring(image: Tensor, positions: Tensor) -> Tensor:
    """The eight neighbours' values `(B, C, 8, n)` in the last two axes, mirrored at the border."""
    shape = image.shape
    steps = torch.arange(-1, 2, device=positions.device)[:, None]
    shifts = []
    for size, stride in ((shape[-2], shape[-1]), (shape[-1], 1)):
        index = (positions // stride % size)[:, None]
        mirrored = (size - 1 - (size - 1 - (index + steps).abs()).abs()).clamp(0, size - 1)
        shifts.append((mirrored - index) * stride)
    block = (shifts[0][:, :, None] + (shifts[1] + positions[:, None])[:, None]).flatten(1, 2)
    around = torch.cat([block[:, :4], block[:, 5:]], 1)
    return take(image, around.flatten(1)).unflatten(2, (8, -1))


def extremes(image: Tensor) -> Tensor:
    """The flat indices `(B, 2C)` of each channel's first minimum and first maximum."""
    return torch.cat([image.flatten(2).argmin(2), image.flatten(2).argmax(2)], 1)


def order_statistics(values: Tensor, ranks: Sequence[int]) -> Tensor:
    """What the last axis would hold at these `ranks` if it were sorted."""
    return torch.stack([values.kthvalue(rank + 1).values for rank in ranks], -1)


def median(values: Tensor) -> Tensor:
    """The lower median along the last axis, leaving NaN out."""
    if values.is_cpu:
        return values.nanmedian(-1).values
    middle = ((~values.isnan()).sum(-1, keepdim=True) - 1).clamp(min=0) // 2
    return values.sort().values.gather(-1, middle)[..., 0]  # CUDA's own is not deterministic.


def variance(values: Tensor) -> Tensor:
    """The variance `(B,)` of sampled values `(B, C, n)`, averaged over the channels."""
    return ((values - values.mean(2, keepdim=True)) ** 2).mean((1, 2))


def outlier_count(count: int) -> int:
    """The rank, from either end of a sample of this size, of the last value that counts."""
    return count // 200 + 1


def robust_range(image: Tensor, positions: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's floor `(B, C, 1, …)` and the widest channel's span `(B, 1, 1, …)`.

    The outermost half percent of the sample is left out, so hot pixels do not count, unless
    the rest is constant. A constant image has span 1.
    """
    sample = take(image, positions)
    outliers = outlier_count(sample.shape[2])
    low = sample.topk(outliers, largest=False).values[..., -1:]
    span = (sample.topk(outliers).values[..., -1:] - low).amax(1, keepdim=True)
    flat = image.flatten(2)
    least = flat.amin(2, keepdim=True)
    whole = (flat.amax(2, keepdim=True) - least).amax(1, keepdim=True)
    low, span = torch.where(span > 0, low, least), torch.where(span > 0, span, whole)
    return unsqueeze_like(low, image), unsqueeze_like(torch.where(span > 0, span, 1), image)


def noise_samples(
    image: Tensor, positions: Tensor, mask: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Mixed second differences `(B, C, n)`, and which of them `(B, 1, n)` lie inside the mask.

    They cancel shading and straight edges, and keep the variance of white noise.
    """
    shape = image.shape[2:]
    axes = [axis for axis, size in enumerate(shape) if size > 1][-2:]
    corners = [(positions, 1.0)]
    for axis in axes:
        shift = neighbours(positions, shape, axis) - positions
        corners += [(index + shift, -sign) for index, sign in corners]
    values = sum(sign * take(image, index) for index, sign in corners)
    valid = torch.ones_like(positions, dtype=torch.bool)[:, None]
    if mask is not None:
        for index, _ in corners:
            valid = valid & take(mask, index)
    return values * valid / math.sqrt(len(corners)), valid


def noise_level(image: Tensor, positions: Tensor, mask: Tensor | None = None) -> Tensor:
    """The deviation `(B,)` of the white noise, impulses included, over all channels."""
    values, valid = noise_samples(image, positions, mask)
    return (masked_mean(values**2, valid).mean((1, 2)) + 1e-12).sqrt()


def variance_and_noise(
    image: Tensor, positions: Tensor, mask: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The sample's `variance`, without a gradient, and its `noise_level`."""
    return variance(take(image.detach(), positions)), noise_level(image, positions, mask)
