"""The manual's examples run, its links lead somewhere, and it leaves nothing out."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import laspated_cvx as lsp
from laspated_cvx._cli import main
from laspated_cvx._cli.arguments import parse

ROOT = Path(__file__).parents[1]
TOPICS = sorted((ROOT / "docs").rglob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *TOPICS]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def blocks(page, kinds):
    found = re.findall(r"^```(\S*)\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    return [(kind, block) for kind, block in found if re.fullmatch(kinds, kind)]


def commands(block):
    return [shlex.split(line, comments=True) for line in block.replace("\\\n", " ").splitlines()]


@pytest.fixture(scope="module")
def readers_files(tmp_path_factory):
    """The files that examples take the reader to have."""
    folder, city = tmp_path_factory.mktemp("files"), lsp.datasets.city(calls_per_day=20)
    points = city.events.geometry
    table = city.events[["time", "type"]].assign(lon=points.x, lat=points.y)
    table.to_csv(folder / "calls.csv", index=False)
    city.districts.to_file(folder / "districts.geojson")
    events = city.events.sjoin(city.districts)
    days = events["time"].dt.tz_localize(None).dt.normalize().rename("day")
    totals = events.groupby([days, events["name"].rename("district")]).size().reset_index(name="n")
    for half, rows in totals.groupby(1 + (totals["day"].dt.month > 6)):
        rows.to_csv(folder / f"totals-{half}.csv", index=False)
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python|sh")], ids=lambda page: page.name
)
def test_examples_run(page, readers_files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(readers_files, tmp_path / "reader"))
    namespace = {}
    for number, (kind, block) in enumerate(blocks(page, "python|sh"), 1):
        if kind == "python":
            exec(compile(block, f"{page.name}, example {number}", "exec"), namespace)
        else:
            for words in commands(block):
                assert words[0] == "laspated-cvx" and main(words[1:]) == 0, words
    plt.close("all")


@each_page
def test_other_blocks_hold_no_python_and_only_valid_commands(page):
    for _, block in blocks(page, "text|"):
        assert not re.search(r"\blsp\.|^(from|import) ", block, re.MULTILINE), "mark it python"
        for line in re.findall(r"^laspated-cvx .*", block.replace("\\\n", " "), re.MULTILINE):
            parse(commands(line)[0][1:])


def anchors(page):
    titles = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@each_page
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_readme_lists_every_page_and_notebook():
    contents = PAGES[0].read_text("utf-8").partition("\n## Manual\n")[2]
    listed = {ROOT / path for path in re.findall(r"\]\(([^)]+)\)", contents)}
    assert not {*TOPICS, *ROOT.glob("notebooks/*.ipynb")} - listed


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^   ([\w.]+)$", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    public = {*lsp.__all__, *(f"datasets.{name}" for name in lsp.datasets.__all__)}
    assert set(listed) == public - {"datasets"}


def test_the_citation_is_of_this_version():
    assert f"\nversion: {lsp.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
