"""The README's headline figures, picked from the tables of the other experiments in the manual."""

import argparse
from collections.abc import Iterator

from experiments.common import Write, table
from experiments.pages import marker, read_table

TITLE = "Headline figures"
HEADER = ["task", "here", "strongest peer", ""]
_LEVEL = 0.005  # of Dice or IoU; a smaller lead is none
_AS_GOOD = 0.001  # of Dice; among peers this close to the best, the fastest is the strongest
Row = dict[str, str]


def rows_of(experiment: str, title: str, *start: str) -> dict[str, Row]:
    """The rows that begin with the cells `start`, by the cell that follows those."""
    header, *rows = read_table(marker(f"experiments.{experiment}", title))
    chosen = (row for row in rows if tuple(row[: len(start)]) == start)
    return {row[len(start)]: dict(zip(header, row, strict=True)) for row in chosen}


def verdict(ours: float, peer: float) -> str:
    return "level" if round(abs(ours - peer), 6) < _LEVEL else "ahead" if ours > peer else "behind"


def duel(
    task: str, score: str, ours: str, peer: str, theirs: str, slower: float | None = None
) -> list[str]:
    """A row for our score and a peer's, which takes `slower` times as long."""
    time = "" if slower is None else f", in {slower:.0f} times the time"
    return [task, f"{score} {ours}", f"{peer}: {theirs}{time}", verdict(float(ours), float(theirs))]


def nine_fields() -> Iterator[list[str]]:
    dice = rows_of("real_images", "Held back: Dice")
    told, untold = dice.pop("`objects=`, `object_size=`"), dice.pop("nothing set")
    fields = list(told)[1:-1]
    best = sum(max(float(row[field] or 0) for row in dice.values()) for field in fields)
    filters = ("each field's best tuned filter", f"{best / len(fields):.3f}")
    yield duel("objects in nine fields, given polarity and size †", "Dice", told["mean"], *filters)
    yield duel("the same, nothing set †", "Dice", untold["mean"], *filters)

    def against_forests(task: str, title: str, method: str, field: str) -> list[str]:
        dice = rows_of("learning", f"{title}: Dice", "held back")
        seconds = rows_of("learning", f"{title}: processor seconds")
        forest = max((name for name in dice if "forest" in name), key=lambda x: dice[x][field])
        slower = float(seconds[forest]["mean"]) / float(seconds[method]["mean"])
        scores = (dice[method][field], "a random forest", dice[forest][field])
        return duel(task, "Dice", *scores, slower if field == "mean" else None)

    strokes = ("From strokes", "`segment(markers=)`")
    yield against_forests("the same, from strokes †", *strokes, "mean")
    yield against_forests("ultrasound alone, from strokes †", *strokes, "ultrasound")
    labelled = ("From three labelled images", "`learn`")
    yield against_forests("the nine fields, from three labelled images †", *labelled, "mean")


def even_regions() -> Iterator[list[str]]:
    cells = rows_of("no_tuning", "Unseen images: Dice")["300 blood cells, three phases"]
    peer = ("TV and multi-Otsu, at their best weight", cells["TV + Otsu, best weight"])
    yield duel("300 blood cells, nothing set", "Dice", cells["segment"], *peer)

    for size in ("128×128", "1312×1600"):
        found = rows_of("speed", "A horse under 60% salt and pepper", size)
        ours, best = found.pop("`tsv.segment`"), max(float(row["Dice"]) for row in found.values())
        as_good = (name for name in found if float(found[name]["Dice"]) > best - _AS_GOOD)
        fastest = min(as_good, key=lambda name: float(found[name]["ms"]))
        scores = [float(row["Dice"]) for row in (ours, found[fastest])]
        speed = "slower" if float(ours["ms"]) > float(found[fastest]["ms"]) else "faster"
        yield [
            f"a horse of {size}, under 60% salt and pepper",
            f"Dice {scores[0]:.3f} in {ours['ms']} ms",
            f"{fastest}, tuned: {scores[1]:.3f} in {found[fastest]['ms']} ms",
            f"{verdict(*scores)}, and {speed}",
        ]


def photos() -> Iterator[list[str]]:
    marked = rows_of("scribbles", "Mean IoU")
    boxed = rows_of("scribbles", "Mean Dice from a box", "8px")
    for task, score, column, ours, peer in (
        (
            "12 photos, from sparse scribbles",
            "IoU",
            "held-out 1",
            marked["select"],
            marked["grabcut"],
        ),
        ("the same, from a close box", "Dice", "held-out", boxed["select"], boxed["grabcut 5"]),
    ):
        slower = float(peer["CPU s per photo"]) / float(ours["CPU s per photo"])
        yield duel(task, score, ours[column], "OpenCV's `grabCut`", peer[column], slower)


def layers() -> Iterator[list[str]]:
    found = rows_of("layer_peers", "Simulated logits: IoU / boundary IoU / cross-entropy")
    for field in ("nuclei", "lesions"):
        iou = {name: float(row[field].split("/")[0]) for name, row in found.items()}
        alone, ours = iou.pop("network alone"), iou["`TVLayer(local=True)`"]
        peer = max((name for name in iou if "TVLayer" not in name), key=lambda name: iou[name])
        yield [
            f"`TVLayer` on simulated coarse logits, {field}",
            f"IoU {alone} → {ours}",
            f"{peer}, untuned: {iou[peer]}",
            verdict(ours / 100, iou[peer] / 100),
        ]


def headlines() -> list[list[str]]:
    return [*nine_fields(), *even_regions(), *photos(), *layers()]


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    Write.add_to(arguments)
    arguments.parse_args()
    table(TITLE, HEADER, headlines())
