"""Fused labelling and region sums."""

import numpy as np
import torch
from torch import Tensor

from torchseg_var import ops
from torchseg_var.kernels.lanes import (
    LANES,
    convert,
    count_equal,
    item,
    least,
    load,
    most,
    ones,
    put,
    store,
    total,
)
from torchseg_var.kernels.runtime import Array, array, empty, kernel, planes, quiet, twin
from torchseg_var.ops import labels as definition

_BLOCK = 2048  # pixels summed in the input's precision, before they join a float64 total


@twin(definition.both_phases)
def both_phases(probs: Tensor) -> Tensor:
    """`ops.labels.both_phases`, written straight into its result."""
    if probs.shape[1] > 1:
        return probs
    both = empty((probs.shape[0], 2, *probs.shape[2:]), probs.dtype)
    u, out = planes(probs, 1), planes(both)
    np.subtract(1, u, out=out[:, 0])
    out[:, 1] = u
    return both


@twin(ops.one_hot)
def one_hot(labels: Tensor, phases: int, dtype: torch.dtype) -> Tensor:
    """`ops.one_hot`, written straight into its result."""
    members = empty((len(labels), phases, *labels.shape[1:]), dtype)
    flat = planes(labels, 1)[:, None]
    np.equal(flat, np.arange(phases, dtype=flat.dtype)[:, None], out=planes(members))
    return members


@twin(definition.expected_cost)
@quiet
def expected_cost(costs: Tensor, probs: Tensor) -> Tensor:
    """`ops.labels.expected_cost`."""
    weights, totals = planes(probs, 1), np.zeros(probs.shape[0])
    _expect(planes(costs, 1), weights, int(probs.shape[1] == 1), totals)
    return torch.from_numpy(totals.astype(weights.dtype))


@twin(definition.likeliest)
def likeliest(probs: Tensor, mask: Tensor | None = None) -> Tensor:
    """`ops.labels.likeliest`."""
    values, labels = planes(probs), empty((probs.shape[0], *probs.shape[2:]), torch.int16)
    _likeliest(values, planes(labels, 1))
    if mask is not None:
        np.copyto(labels.numpy(), -1, where=~array(mask)[:, 0])
    return labels


@twin(definition.label_change)
def label_change(before: Tensor, after: Tensor, phases: int) -> Tensor:
    """`ops.labels.label_change`."""
    old, new = planes(before.to(after.dtype), 1), planes(after, 1)
    counts = np.zeros((len(new), phases + 1), np.int64)
    _count(old, new, counts)
    changed, sizes = new.shape[1] - counts[:, 0], counts[:, 1:]
    return torch.from_numpy(changed / np.maximum(sizes.sum(1) - sizes.max(1), 1))


@twin(definition.label_sums)
@quiet
def label_sums(image: Tensor, labels: Tensor, phases: int) -> tuple[Tensor, Tensor]:
    """`ops.labels.label_sums`."""
    pixels = planes(image)
    sums = np.zeros((len(pixels), phases, pixels.shape[1] + 1))
    _sum(pixels, planes(labels, 1), sums)
    masses, sizes = sums[..., :-1].astype(pixels.dtype), sums[..., -1].astype(np.int64)
    return torch.from_numpy(masses), torch.from_numpy(sizes)


@kernel
def _expect(costs: Array, probs: Array, signed: int, totals: Array) -> None:
    batch, size = costs.shape
    for b in range(batch):
        whole, block = 0.0, load(costs, 0, 0)
        for i in range(0, size, LANES):
            cost, weight = load(costs, b * size + i, size - i), load(probs, b * size + i, size - i)
            block += cost * weight - signed * least(cost, 0)
            if i % _BLOCK == 0:
                whole, block = whole + total(block), load(costs, 0, 0)
        put(totals, b, whole + total(block))


@kernel
def _likeliest(probs: Array, labels: Array) -> None:
    batch, phases, size = probs.shape
    for b in range(batch):
        for i in range(0, size, LANES):
            best = load(probs, b * phases * size + i, size - i)
            label = (best > 0.5) * int(phases == 1)
            for k in range(1, phases):
                value = load(probs, (b * phases + k) * size + i, size - i)
                label, best = k + (best >= value) * (label - k), most(best, value)
            store(labels, b * size + i, size - i, convert(label, labels))


@kernel
def _count(before: Array, after: Array, counts: Array) -> None:
    """`counts` has a row per sample: the pixels that kept their label, and each phase's size."""
    (batch, size), columns = after.shape, counts.shape[1]
    for b in range(batch):
        for start in range(0, size, _BLOCK):
            for column in range(columns):
                count = item(counts, b * columns + column)
                for i in range(start, least(start + _BLOCK, size), LANES):
                    new = load(after, b * size + i, size - i)
                    if column:
                        count += count_equal(new, column - 1, size - i)
                    else:
                        count += count_equal(new, load(before, b * size + i, size - i), size - i)
                put(counts, b * columns + column, count)


@kernel
def _sum(image: Array, labels: Array, sums: Array) -> None:
    """`sums` has a row per phase: each channel's sum, and then the count."""
    batch, channels, size = image.shape
    phases = sums.shape[1]
    for b in range(batch):
        for start in range(0, size, _BLOCK):
            for entry in range(phases * (channels + 1)):
                k, c, block = entry // (channels + 1), entry % (channels + 1), load(image, 0, 0)
                for i in range(start, least(start + _BLOCK, size), LANES):
                    value = ones(image, size - i)
                    if c < channels:
                        value = load(image, (b * channels + c) * size + i, size - i)
                    block += (convert(load(labels, b * size + i, size - i), image) == k) * value
                at = b * phases * (channels + 1) + entry
                put(sums, at, item(sums, at) + total(block))
