"""The pictures of the README and of the guides, from images that packages ship."""

from collections.abc import Sequence
from contextlib import chdir
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from skimage import data

import torchseg_var as tsv
from experiments.common import Array, parse, parser
from experiments.pages import ROOT, run_examples
from torchseg_var.plots import displayable, overlay


def draw(path: Path, columns: Sequence[tuple[str, Array, Array]], height: float = 4.6) -> None:
    """Inputs above results, under their titles."""
    ratios = [image.shape[1] / image.shape[0] for _, image, _ in columns]
    figure = Figure(figsize=(sum(ratios) * (height - 0.4) / 2, height), layout="constrained")
    panels = figure.subplots(2, len(columns), width_ratios=ratios)
    for (top, bottom), (title, image, result) in zip(panels.T, columns, strict=True):
        top.set_title(title, fontsize=9, family="monospace")
        for panel, picture in ((top, image), (bottom, result)):
            panel.imshow(displayable(picture))
            panel.set_axis_off()
    figure.savefig(path, dpi=100, pil_kwargs={"quality": 80})


def first_screen() -> list[tuple[str, Array, Array]]:
    horse = tsv.noise.salt_and_pepper(~data.horse()[::2, ::2], 0.6, seed=0)
    photo = tsv.noise.random_valued(data.astronaut()[::2, ::2] / 255, 0.2, seed=0)
    coins = data.coins()
    clicked = overlay(coins, tsv.select(coins, [(125, 100)]).labels * 2 - 1, 0.7)
    return [
        ("segment(image)", horse, tsv.segment(horse).labels),
        ("segment(image, 6)", photo, tsv.segment(photo, 6).reconstruct()),
        ("select(image, [(125, 100)])", coins, clicked),
    ]


def guide() -> list[tuple[str, Array, Array]]:
    shapes = tsv.scenes.shapes()[0]
    y, x = np.ogrid[-64:64, -64:64]
    slotted = 0.25 + 0.5 * ((y**2 + x**2 < 36**2) & ~((abs(y) < 4) & (x > 10)))
    cases = {
        "FuzzyRegions(4)": (tsv.scenes.blobs(phases=4, scale=8)[0], 0.08, tsv.FuzzyRegions(4)),
        "BiasField()": (
            shapes * np.linspace(0.4, 1.6, 128),
            0.04,
            tsv.ChanVese(fit=tsv.BiasField()),
        ),
        "RicianJoint(blur=3)": (gaussian_filter(shapes, 3), 0.04, tsv.RicianJoint(blur=3.0)),
        "Elastica(curvature=60)": (slotted, 0.1, tsv.Elastica(curvature=60)),
    }
    columns = []
    for title, (clean, std, model) in cases.items():
        image = tsv.noise.rician(clean, std, seed=0)
        columns.append((title, image, tsv.segment(image, method=model).labels))
    return columns


def main() -> None:
    args = parse(parser(__doc__, data=False))
    draw(args.out / "before_after.jpg", first_screen())
    draw(args.out / "models.jpg", guide())
    (args.out / "start").mkdir(exist_ok=True)
    with chdir(args.out / "start"):
        run_examples(ROOT / "docs/start.md")


if __name__ == "__main__":
    main()
