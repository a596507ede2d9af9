"""What `method="auto"` does when the image is not a few even regions.

It solves with the plain model first. Only if that outline strays from the image's edges does it
try again with a model of the background, and it keeps the second result only if that is clearly
better. Strokes on every phase teach `Features` instead.
"""

from dataclasses import replace
from typing import Any

import torch

from torchseg_var import ops
from torchseg_var.api.attempts import Attempt, Job, finds_objects
from torchseg_var.api.filler import Filler, find_filler
from torchseg_var.api.methods import build_model
from torchseg_var.api.outlines import SCALES, Alignment
from torchseg_var.api.strokes import teaches_features
from torchseg_var.core import Model, PoorFitWarning, Segmentation
from torchseg_var.core.crop import Crop
from torchseg_var.core.start import cluster, unexplained
from torchseg_var.kernels.labels import label_sums
from torchseg_var.terms.bias_field.fit import BiasField, sampled_field
from torchseg_var.terms.bias_field.polynomials import Polynomials
from torchseg_var.terms.features import Features
from torchseg_var.terms.objects import Objects, Polarity
from torchseg_var.terms.objects.morphology import local_maximum

# The shares of an outline that suggest shading, and texture. Lower limits mend milder cases, and
# spend a second solve more often.
_SHADED_FLAT, _SHADED_FAINT = 0.004, 0.04
_TEXTURED_WEAK = 0.42
_ONE_SIDED = 0.15  # the least skew at which objects are guessed; lower gets their side wrong more
# What a levelled result has to achieve. Easing any of them mends more, and spoils more photographs.
_KEPT = 0.9  # the share of the first outline's strong edges that it still follows
# Pairs of limits, of which one will do: the share of the background's variance that a smooth
# surface explains, and the factor by which the flat share of the outline falls.
_SMOOTH_AND_CRISPER = ((0.75, 0.15), (0.86, 0.6))
_DEGREE = 4  # of that surface

_SIZES = (1 / 2, 1 / 5, 1 / 14)  # the object sizes to try, as shares of the image's shorter side
_LEAST_SIZE = 12  # pixels


@torch.no_grad()
def solve_automatically(job: Job, model: Model[Any, Any]) -> Attempt:
    """Solve the scene within any filler, starting with `model`."""
    if not finds_objects(model) and teaches_features(job, phases := model.phases or 2):
        return job.attempt(build_model("auto", phases, fit=Features()))
    filler = None if job.markers is not None else find_filler(job.edges.image, job.edges.mask)
    if filler is not None:
        mask = ~filler.pixels if job.loaded.mask is None else job.loaded.mask & ~filler.pixels
        scene = replace(job, loaded=replace(job.loaded, mask=mask))
        if mask.any() and _has_all_phases(scene, model):
            attempt = _solve_scene(scene, model)
            if not attempt.found_nothing:
                return _with_filler(attempt, filler, job, finds_objects(model))
    return _solve_scene(job, model) if model.phases == 2 else _solve_in_box(job, model)


def _solve_in_box(job: Job, model: Model[Any, Any]) -> Attempt:
    """Solve and judge only the box around the mask, such as a brain in its volume.

    This is not for two phases, where the sizes of object to try follow those of the whole image.
    """
    loaded, crop = job.loaded, Crop.around(job.edges.mask)
    if loaded.mask is None or not crop.margins:
        return _solve_scene(job, model)
    part = replace(loaded, image=crop.within(loaded.image), mask=crop.within(loaded.mask))
    markers = None if job.markers is None else crop.within(job.markers)
    attempt = _solve_scene(replace(job, loaded=part, markers=markers), model)
    labels, probs = attempt.result.labels, attempt.result.probs
    labels, probs = crop.paste(labels, -1), crop.paste(probs, 1 / probs.shape[1])
    return Attempt(replace(attempt.result, labels=labels, probs=probs), job.edges, attempt.warnings)


def _has_all_phases(scene: Job, model: Model[Any, Any]) -> bool:
    """Of more than two phases, the user may have meant one for the filler."""
    phases = model.phases or 2
    return phases == 2 or scene.edges.fills(phases)


def _with_filler(attempt: Attempt, filler: Filler, job: Job, objects: bool) -> Attempt:
    """Give the filler to the background: phase 0 around objects, else the largest phase."""
    result, phases = attempt.result, attempt.result.probs.shape[1]
    phase = 0 if objects else int(label_sums(job.edges.image, result.labels, phases)[1].argmax())
    pixels = filler.pixels if job.loaded.mask is None else filler.pixels & job.loaded.mask
    labels = result.labels.masked_fill(pixels, phase)
    probs = torch.where(pixels, ops.one_hot(labels, phases, result.probs.dtype), result.probs)
    attempt.result = replace(result, labels=labels, probs=probs)
    message = (
        f"The image seems to have {filler.name}, which was left out of the fit and given to phase "
        f'{phase}. Exclude it with mask=, or pass method="{_plain_name(phases)}" to keep it.'
    )
    attempt.warnings.append((message, UserWarning))
    return attempt


def _plain_name(phases: int) -> str:
    return "chan_vese" if phases == 2 else "fuzzy_regions"


def _solve_scene(job: Job, model: Model[Any, Any]) -> Attempt:
    first = job.attempt(model)
    if finds_objects(model) or job.markers is not None or first.alignment is None:
        return first.judged(objects=finds_objects(model))
    weak, flat, faint = first.alignment[:3]
    shaded = flat > _SHADED_FLAT and faint > _SHADED_FAINT
    textured = model.phases == 2 and weak > _TEXTURED_WEAK and first.is_poor()
    second = None
    if model.phases == 2 and first.alignment.is_like_noise:
        even = job.attempt(build_model("auto", fit=Objects(_polarity(_skew(job))))).judged(
            objects=True
        )
        if even.found_nothing:
            return even
    if model.phases == 2 and (shaded or textured):
        second = _as_objects(job, first, textured)
    elif shaded:
        second = _under_bias_field(job, first)
    return second or first.judged(objects=False)


def _as_objects(job: Job, first: Attempt, textured: bool) -> Attempt | None:
    """The image as objects on a varying background, if that beats the `first` attempt."""
    edges, skew = job.edges, _skew(job)
    polarity = _polarity(skew)
    lengths = edges.spacing or [1.0] * (edges.image.ndim - 2)
    shorter = sorted(n * h for n, h in zip(edges.image.shape[2:], lengths, strict=True))[-2]
    sizes = dict.fromkeys(max(round(share * shorter), _LEAST_SIZE) for share in _SIZES)
    best = None
    for size in sizes:
        attempt = job.attempt(build_model("auto", fit=Objects(polarity, size)))
        if best is None or _merit(attempt) > 1.03 * _merit(best):
            best, best_size = attempt, size
        elif _merit(attempt) < 0.9 * _merit(best):
            break  # The size has become too small, and hollows the objects out.
    assert best is not None
    if not best.has_objects:
        return best.judged(objects=True) if textured else None
    if textured and abs(skew) > _ONE_SIDED and _is_sharper(best, first):
        message = (
            f"The image is not two even regions, so {polarity} objects were guessed, and the mask "
            f'may be wrong. To confirm or correct the guess, start from objects="{polarity}" with '
            f"object_size={best_size}."
        )
        best.warnings.append((message, PoorFitWarning))
    elif not _mends_shading(best, first, _smooth_share(best)):
        return None
    if polarity == "dark":
        best.result = _swapped(best.result)
    return best


def _polarity(skew: float) -> Polarity:
    """Objects are the side to which the image departs farther from its surroundings."""
    return "bright" if skew > 0 else "dark"


def _skew(job: Job) -> float:
    """The skewness of the image's departures from its surroundings."""
    edges = job.edges
    fine, *wide = (
        ops.brightness(ops.take(edges.blurred(scale), edges.positions).mT)
        for scale in (*SCALES, 12.0)
    )
    details = torch.cat([fine - surroundings for surroundings in wide])
    details = details - details.mean(1, keepdim=True)
    skew = (details**3).mean(1) / (details.std(1, correction=0) ** 3 + 1e-30)
    return skew.mean().item()


def _under_bias_field(job: Job, first: Attempt) -> Attempt | None:
    """The image as even regions times a smooth field, if that beats the `first` attempt."""
    edges, phases = job.edges, first.result.probs.shape[1]
    fit = BiasField()
    values = ops.take(edges.blurred(SCALES[0]), edges.positions)
    levelled = values / sampled_field(edges.image, edges.mask, edges.positions, fit.degree)
    before, after = (unexplained(x, cluster(x, phases)) for x in (values, levelled))
    if not after < 0.6 * before:  # Most photographs end here, and are spared a second solve.
        return None
    attempt = job.attempt(build_model("auto", phases, fit=fit))
    if not _mends_shading(attempt, first, smooth=1.0):
        return None
    sums, sizes = label_sums(edges.image, attempt.result.labels, phases)
    means = sums / sizes[..., None].clamp(min=1)
    attempt.result = replace(attempt.result, means=means, restored=None, bias_field=None)
    return attempt


def _alignment(attempt: Attempt) -> Alignment:
    return attempt.alignment or attempt.edges.align(attempt.outline)


def _merit(attempt: Attempt) -> float:
    """Strong edges along the outline count for it, and weak or faint stretches against it."""
    if not attempt.outline.length:
        return 0.0
    alignment = _alignment(attempt)
    return max(alignment.total, 1e-6) * ((1 - alignment.weak) * (1 - alignment.faint)) ** 2


def _is_sharper(second: Attempt, first: Attempt) -> bool:
    if not second.outline.length:
        return False
    before, after = _alignment(first), _alignment(second)
    return after.weak < 0.5 * before.weak and after.total > max(before.total, 0)


def _mends_shading(second: Attempt, first: Attempt, smooth: float) -> bool:
    """Whether the second drops the first's flat stretches of outline, and keeps its real edges.

    `smooth` is the share of its background's variance that a smooth surface explains.
    """
    if not second.outline.length:
        return False
    before, after = _alignment(first), _alignment(second)
    if after.total < 0.95 * before.total or not any(
        smooth > least and after.flat < factor * before.flat
        for least, factor in _SMOOTH_AND_CRISPER
    ):
        return False
    labels = second.result.labels
    extremes = local_maximum(local_maximum(torch.stack([labels, -labels], 1).float()))
    near_second = (extremes.sum(1) > 0).flatten()[first.outline.pairs[0]]
    earnings = before.earnings.relu()
    return bool(earnings[near_second].sum() >= _KEPT * earnings.sum())


def _smooth_share(attempt: Attempt) -> float:
    """The share of the variance in phase 0 that a polynomial explains."""
    edges = attempt.edges
    positions = edges.positions[ops.take(attempt.result.labels[:, None], edges.positions)[0] == 0]
    if len(positions) < 100:
        return 0.0
    design = Polynomials.around(edges.image, positions[None], _DEGREE).at(positions[None])
    values = ops.take(edges.blurred(SCALES[0]), positions[None])
    design, values = ((x - x.mean(2, keepdim=True)).cpu().double() for x in (design, values))
    surface = torch.linalg.lstsq(design.mT, values.mT, driver="gelsd").solution.mT @ design
    return (ops.variance(surface) / ops.variance(values).clamp(min=1e-30)).item()


def _swapped(result: Segmentation) -> Segmentation:
    """Two phases in the other order."""
    labels = torch.where(result.labels < 0, -1, 1 - result.labels)
    return replace(result, labels=labels, probs=result.probs.flip(1), means=result.means.flip(1))
