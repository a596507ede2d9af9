"""The manual's examples run, and its links lead somewhere. `make docs` runs the notebooks."""

import re
from pathlib import Path

import pytest

from experiments import headlines
from experiments.pages import marker, read_table, replace_table, run_examples

ROOT = Path(__file__).parents[1]
pages = pytest.mark.parametrize(
    "page",
    [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))],
    ids=lambda page: page.relative_to(ROOT).as_posix(),
)


@pytest.mark.slow
@pages
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_examples(page)


@pages
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs


def test_an_experiment_replaces_its_own_table_and_nothing_else(tmp_path):
    ours, longer = marker("experiments.a", "Dice (1)"), marker("experiments.a", "Dice (1) again")
    page = tmp_path / "page.md"
    layout = f"Before\n\n{longer}\n\n| kept |\n\n{ours}\n{{}}\nAfter\n\n| also kept |\n"
    for old in ("", "\n| old |\n| --- |\n| 1 |\n"):
        page.write_text(layout.format(old))
        assert replace_table(ours, [r"| \|new\| |", "| 2 |"], [page]) == page
        assert page.read_text() == layout.format("\n| \\|new\\| |\n| 2 |\n")
    assert replace_table(marker("experiments.b", "Dice (1)"), ["| 3 |"], [page]) is None


@pages
def test_marked_tables_have_a_title_that_their_experiment_prints(page):
    markers = re.findall(r"^<!-- experiments\.(\w+): (.*) -->$", page.read_text("utf-8"), re.M)
    for experiment, title in markers:
        source = (ROOT / "experiments" / f"{experiment}.py").read_text("utf-8")
        literals = re.findall(r'"([^"\n]*)"', source)
        templates = [re.split(r"\{.*?\}", text) for text in literals]
        assert any(
            re.fullmatch(".+".join(map(re.escape, parts)), title)
            for parts in templates
            if len("".join(parts)) > 4  # so that a bare f"{x}" does not match everything
        ), title


def test_the_headline_figures_are_those_of_the_tables():
    """If not, run `python -m experiments.headlines --write`."""
    shown = read_table(marker("experiments.headlines", headlines.TITLE))
    assert shown == [headlines.HEADER, *headlines.headlines()]


def test_every_page_is_in_the_menu_of_the_site():
    listed = set(re.findall(r"[\w/-]+\.md", (ROOT / "mkdocs.yml").read_text("utf-8")))
    written = {page.relative_to(ROOT / "docs").as_posix() for page in ROOT.glob("docs/**/*.md")}
    written |= {f"notebooks/{path.stem}.md" for path in ROOT.glob("notebooks/*.ipynb")}
    assert written <= listed
