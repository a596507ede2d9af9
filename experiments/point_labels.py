"""What the losses add to a U-Net that sees three labelled points per class and image."""

import functools

import numpy as np
import torch

import torchseg_var as tsv

from . import common, wbc

POINTS = 3


def thinned(train: wbc.Split, seed: int) -> wbc.Split:
    """Keep `POINTS` random pixels of each class in each image."""
    random, sparse = np.random.default_rng(seed), torch.full_like(train.labels, -1)
    for full, kept in zip(train.labels.flatten(1), sparse.flatten(1), strict=True):
        for label in full.unique():
            kept[random.permutation(np.flatnonzero(full == label))[:POINTS]] = label
    return train._replace(labels=sparse)


def main() -> None:
    parser = wbc.parser(__doc__, steps=400)
    parser.add_argument("--tv", type=float, nargs="+", default=[2.0], help="weights of TVLoss")
    parser.add_argument("--region", type=float, nargs="+", default=[0.1], help="of RegionLoss")
    args = common.parse(parser)
    train, held = wbc.splits(args)

    def run(tv: float, region: float, seed: int) -> float:
        torch.manual_seed(seed)
        weights = {name: w for name, w in (("tv", tv), ("region", region)) if w}
        losses = {"tv": tsv.losses.TVLoss(), "region": tsv.losses.RegionLoss()}
        model = tsv.train.Segmenter(
            3, losses={name: losses[name] for name in weights}, loss_weights=weights
        )
        return wbc.score(wbc.fit(model, thinned(train, seed), args.steps, seed), held)

    found = {
        pair: np.array(wbc.each_seed(args, f"points-{pair}", functools.partial(run, *pair)))
        for pair in [(0.0, 0.0), *zip(args.tv, args.region, strict=True)]
    }
    common.table(
        f"Mean IoU from {POINTS} points per class at {args.size}², seeds {args.seeds}",
        ["TVLoss", "RegionLoss", "mean IoU", "gain"],
        ([*pair, wbc.spread(x), wbc.spread(x - found[0, 0], "+")] for pair, x in found.items()),
        2,
    )


if __name__ == "__main__":
    main()
