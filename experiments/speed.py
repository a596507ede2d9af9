"""The speed, scaling and memory of `tsv.segment`, beside its peers at their best settings."""

import argparse
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any

import cv2
import maxflow
import numpy as np
import torch
from scipy.ndimage import gaussian_filter
from skimage import data
from skimage.filters import threshold_otsu
from skimage.restoration import denoise_tv_chambolle
from skimage.segmentation import chan_vese
from skimage.transform import resize

import torchseg_var as tsv
from experiments.common import Array, batch, brain, parse, parser, table, timed
from experiments.no_tuning import otsu
from torchseg_var import kernels, ops

Setting = tuple[str, Callable[[], Array]]

_MEMORY = """
import re, numpy, torchseg_var as tsv
def kilobytes(field):  # Linux only
    return int(re.search(field + r":\\s+(\\d+)", open("/proc/self/status").read())[1])
image = numpy.load("image.npy")
tsv.segment(image[:300, :300])
before = kilobytes("VmRSS")
tsv.segment(image)
print((kilobytes("VmHWM") - before) * 1024 / image.size)
"""
_FIRST_CALL = """
import time, torchseg_var as tsv
image, segment = tsv.noise.gaussian(tsv.scenes.shapes(385)[0], 0.2, seed=0), tsv.segment
start = time.perf_counter()
segment(image)
print(time.perf_counter() - start)
"""


def graph_cuts(image: Array, weight: float = 2.0) -> Array:
    """Chan-Vese by minimum cuts that alternate with the means, until the labels repeat."""
    labels = gaussian_filter(image, 2) > (image.max() + image.min()) / 2
    for _ in range(10):
        graph = maxflow.Graph[float]()
        nodes = graph.add_grid_nodes(image.shape)
        graph.add_grid_edges(nodes, 1.0)
        dark, bright = (weight * (image - image[part].mean()) ** 2 for part in (~labels, labels))
        graph.add_grid_tedges(nodes, bright, dark)
        graph.maxflow()
        before, labels = labels, graph.get_grid_segments(nodes)
        if np.array_equal(before, labels):
            break
    return labels


def noisy_scene(side: int) -> Array:
    """The same objects and noise at any size."""
    image = np.tile(tsv.scenes.shapes(256)[0], (side // 256 + 1,) * 2)[:side, :side]
    return tsv.noise.gaussian(image, 0.2, seed=0)


def above_otsu(image: Array) -> Array:
    return image > threshold_otsu(image)


def peers(image: Array) -> dict[str, list[Setting]]:
    """Each method with the settings that it may choose from, for a float32 image."""
    return {
        "`tsv.segment`": [("the default", lambda: tsv.segment(image).labels)],
        "OpenCV's Gaussian blur, then Otsu": [
            (f"σ = {s}", lambda s=s: above_otsu(cv2.GaussianBlur(image, (0, 0), s)))
            for s in (1.5, 2, 3, 4, 6)
        ],
        "TV denoising, then Otsu": [
            (f"weight {w}", lambda w=w: above_otsu(denoise_tv_chambolle(image, weight=w)))
            for w in (0.4, 0.8, 1.2)
        ],
        "PyMaxflow graph cuts": [(f"λ = {w}", partial(graph_cuts, image, w)) for w in (1.5, 2, 3)],
        "scikit-image `chan_vese`": [
            (f"μ = {mu}", partial(chan_vese, image, mu=mu)) for mu in (0.25, 0.5, 0.75)
        ],
    }


def least_times(functions: Sequence[Callable[[], Any]], budget: float = 4.0) -> list[float]:
    """The least milliseconds of processor time for each. They take turns, for `budget` seconds."""
    best, spent = [math.inf] * len(functions), [0.0] * len(functions)
    for function in functions:  # Kernels compile on their first call.
        function()
    while min(spent) < budget / len(functions):
        index = spent.index(min(spent))
        start = time.process_time()
        functions[index]()
        seconds = time.process_time() - start
        best[index], spent[index] = min(best[index], 1e3 * seconds), spent[index] + seconds
    return best


def peer_rows() -> Iterator[list[Any]]:
    """scikit-image's horse at three sizes. The slow peers sit out the largest."""
    horse = ~data.horse()
    for truth, count in (
        (resize(horse, (128, 128), order=0), 5),
        (horse, 5),
        (np.kron(horse, np.ones((4, 4), bool)), 3),
    ):
        image = tsv.noise.salt_and_pepper(truth.astype(np.float32), 0.6, seed=0).astype(np.float32)
        chosen = {}
        for name, settings in list(peers(image).items())[:count]:
            found = [tsv.metrics.match_labels(function(), truth) for _, function in settings]
            scores = [tsv.metrics.dice(labels, truth) for labels in found]
            # Settings run from fast to slow, and the first that is nearly the best is taken.
            index = next(i for i, score in enumerate(scores) if score > max(scores) - 0.001)
            chosen[name] = (scores[index], *settings[index])
        times = least_times([function for *_, function in chosen.values()])
        for (name, (score, setting, _)), ms in zip(chosen.items(), times, strict=True):
            size = "×".join(map(str, truth.shape))
            yield [size, name, setting, score, f"{ms:.1f}", f"{ms / times[0]:.2f}×"]


def object_rows() -> Iterator[list[Any]]:
    """`objects=` beside the default, on an image that both get right."""
    for side in (256, 512, 1024):
        image = noisy_scene(side)
        sizes = (None, 96, 192, 768)
        calls = [partial(tsv.segment, image, objects="bright", object_size=n) for n in sizes]
        default, *others = least_times([partial(tsv.segment, image), *calls])
        yield [f"{side}²", f"{default:.1f}", *(f"{ms / default:.2f}×" for ms in others)]


def scaling_rows(args: argparse.Namespace) -> Iterator[list[Any]]:
    image, truth = brain(args.data)
    ours = timed(partial(tsv.segment, image, 3, mask=truth >= 0), 2)[1]
    peer = timed(partial(otsu, image, 3, 0.05, truth >= 0), 2)[1]
    yield ["MNI152, whole volume", f"{ours:.2f} s; TV and multi-Otsu {peer:.2f} s"]

    small, large = (timed(partial(tsv.segment, noisy_scene(n)), 4)[1] for n in (1295, 4096))
    yield ["1295² → 4096² (10× the pixels)", f"{small:.3f} → {large:.2f} s, {large / small:.1f}×"]

    many = tsv.noise.gaussian(batch(tsv.scenes.shapes(64)[0]).repeat(256, 1, 1, 1), 0.2, seed=0)
    one = many.view(16, 16, 64, 64).transpose(1, 2).reshape(1, 1, 1024, 1024)
    for name, call in (("solve", tsv.ChanVese().solve), ("forward", tsv.ChanVese())):
        ratio = timed(partial(call, many), 5)[1] / timed(partial(call, one), 5)[1]
        yield [f"256 images of 64² against their 1024² mosaic, `{name}`", f"{ratio:.2f}×"]

    small, large = iteration_time(512), iteration_time(4096)
    yield [
        "one iteration, 512² → 4096²",
        f"{small:.2f} → {large:.2f} ns per pixel, {large / small:.2f}×",
    ]
    source, target = torch.ones(2, 1 << 27).unbind()
    speed = 2 * source.nbytes / timed(partial(target.copy_, source), 4)[1] / 1e9
    yield [
        "memory bandwidth (copy)",
        f"{speed:.1f} GB/s, or {36 / speed:.2f} ns for an iteration's 36 bytes",
    ]


def process_rows(args: argparse.Namespace) -> Iterator[list[Any]]:
    with tempfile.TemporaryDirectory() as folder:
        cold, cached = (float(python(folder, "-c", _FIRST_CALL)) for _ in range(2))
        yield ["the first call in a process", f"{cold:.1f} s compiling, {cached:.2f} s once cached"]
        np.save(f"{folder}/image.npy", noisy_scene(4096))
        memory = float(python(folder, "-c", _MEMORY))
        yield ["peak memory at 4096², beyond the image", f"{memory:.0f} bytes per pixel"]
    with tempfile.TemporaryDirectory() as folder:
        command = partial(python, folder, "-m", "torchseg_var")
        job = partial(
            command, "segment", str(args.data.resolve() / "aitv/shape.png"), "-o", "a.png"
        )
        cold, warm, usage = timed(job)[1], timed(job, 2)[1], timed(partial(command, "--help"), 2)[1]
        yield ["the whole command", f"{cold:.1f} s cold, {warm:.1f} s warm; `--help` {usage:.2f} s"]


def iteration_time(side: int) -> float:
    """Nanoseconds per pixel of one fused two-phase iteration, in a step of 20."""
    cost = batch(noisy_scene(side)) - 0.5
    with torch.no_grad():
        start = kernels.saddle_at(cost.clamp(0, 1))
        inputs = (start, cost, ops.edge_weights(cost), torch.tensor([0.1]))
        return timed(partial(kernels.primal_dual, *inputs, 20), 8)[1] / 20 / side**2 * 1e9


def python(folder: str, *arguments: str) -> bytes:
    """What a new Python process prints, with `folder` as its kernel cache."""
    settings = {"NUMBA_CACHE_DIR": folder, "OMP_NUM_THREADS": str(torch.get_num_threads())}
    return subprocess.check_output(
        [sys.executable, *arguments], cwd=folder, env=os.environ | settings
    )


def main() -> None:
    arguments = parser(__doc__)
    parts = ["peers", "objects", "scaling", "process"]
    arguments.add_argument("--parts", nargs="+", choices=parts, default=parts)
    args = parse(arguments)
    cv2.setNumThreads(args.threads)
    if "peers" in args.parts:
        header = ["pixels", "", "setting", "Dice", "ms", "time"]
        table("A horse under 60% salt and pepper", header, peer_rows(), 4)
    if "objects" in args.parts:
        header = ["pixels", "the default, ms", "no size", "96", "192", "768"]
        table("The time of `objects=`, by `object_size`", header, object_rows())
    rows = {"scaling": scaling_rows, "process": process_rows}
    if chosen := [rows[part](args) for part in args.parts if part in rows]:
        table("Scaling", ["", "measured"], chain(*chosen))


if __name__ == "__main__":
    main()
