import pytest

import napari_fusion as nf
from docs.scripts import reference
from tests.documents import blocks_of, run_block

PAGES = ["alignment", "command-line", "depth-maps", "files", "focus-stacks", "python", "recipes"]
EXAMPLES = [
    pytest.param(block, id=f"{page}-{number}")
    for page in PAGES
    for number, block in enumerate(blocks_of(f"docs/{page}.md"))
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
