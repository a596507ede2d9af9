"""Run the manual's examples, and put the experiments' tables into it.

A table belongs to the experiment that a comment above it names, with the table's title:

    <!-- experiments.speed: Scaling -->
"""

import re
from collections.abc import Sequence
from pathlib import Path

from torchseg_var.io import atomic_write

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def run_examples(page: Path) -> None:
    """Run a page's `python` blocks in order, in one namespace."""
    namespace = {"__name__": "__main__"}
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S):
        exec(compile(block, page.name, "exec"), namespace)


def marker(experiment: str, title: str) -> str:
    return f"<!-- {experiment}: {title} -->"


def _table_under(label: str) -> re.Pattern[str]:
    return re.compile(rf"^{re.escape(label)}\n(?:\n*((?:\|.*\n?)+))?", re.M)


def read_table(label: str, pages: Sequence[Path] = PAGES) -> list[list[str]]:
    """The header and the rows of the table under the marker `label`."""
    for page in pages:
        if found := _table_under(label).search(page.read_text("utf-8")):
            header, _, *rows = found[1].splitlines()
            return [[cell.strip() for cell in line.split("|")[1:-1]] for line in (header, *rows)]
    raise LookupError(f"No page has {label}")


def replace_table(label: str, lines: Sequence[str], pages: Sequence[Path] = PAGES) -> Path | None:
    """Write `lines` in place of the table under the marker `label`, and return its page, if any."""
    new = "\n".join([label, "", *lines, ""])
    for page in pages:
        text, count = _table_under(label).subn(lambda _: new, page.read_text("utf-8"))
        if count:
            with atomic_write(page) as path:
                path.write_text(text, "utf-8")
            return page
    return None
