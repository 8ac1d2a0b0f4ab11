"""The manual: its examples run, its contents are complete, and its reference matches the code."""

import re

import pytest

import napari_fusion as nf
from docs.scripts import reference
from tests.benchmarks.repeat import summary
from tests.documents import ROOT, blocks_of, run_block

PAGES = sorted(path.name for path in reference.DOCS.glob("*.md"))
RUN_ELSEWHERE = {
    "adding-a-method.md": "tests/methods/test_added.py, which restores the list of methods",
    "architecture.md": "the same",
    "install.md": "tests/test_readme.py",
}
EXAMPLES = [
    pytest.param(block, id=f"{page}-{number}")
    for page in PAGES
    if page not in RUN_ELSEWHERE
    for number, block in enumerate(blocks_of(f"docs/{page}"))
    if block.language == "sh" or block.text.startswith("import ")
]


@pytest.mark.parametrize("page", reference.PAGES)
def test_reference_pages_match_the_code(page):
    written = (reference.DOCS / page).read_text(encoding="utf-8")
    assert written == reference.current_text(page), "run: python docs/scripts/reference.py"


@pytest.mark.parametrize("block", EXAMPLES)
def test_examples_run(block, tmp_path):
    run_block(block, tmp_path)


def test_the_example_recipe_loads():
    (block,) = [block for block in blocks_of("docs/recipes.md") if block.language == "json"]
    assert nf.Recipe.from_json(block.text).layout.z_range == (2, 6)


def test_every_page_is_in_the_contents_and_every_picture_is_shown():
    assert sorted(re.findall(r"[\w-]+\.md", (ROOT / "mkdocs.yml").read_text("utf-8"))) == PAGES
    paths = [ROOT / "README.md", *(reference.DOCS / page for page in PAGES)]
    shown = re.findall(r"images/([^)]+)\)", "".join(path.read_text("utf-8") for path in paths))
    assert set(shown) == {path.name for path in (reference.DOCS / "images").iterdir()}


def test_repeated_benchmarks_give_the_median_and_the_range():
    outputs = [
        f"sts-001, 2048²: {a:6} s\nRatio {a / 2:5}   at least 1   {met}\nRatio 7"
        for a, met in ((3.0, "met"), (1.0, "MISSED"), (12.0, "met"))
    ]
    assert list(summary(outputs)) == [
        "sts-001, 2048²: 3 (1 to 12) s",
        "Ratio 1.5 (0.5 to 6)",
        "Ratio 7",
    ]
