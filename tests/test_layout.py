"""The shape of the source: no circle of imports, and one meaning for each class name."""

import graphlib
import re
from collections import Counter
from pathlib import Path

import grimp

import napari_fusion


def test_no_modules_import_each_other_in_a_circle():
    graph = grimp.build_graph("napari_fusion", cache_dir=None)
    imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
    # The package's own list of public names is lazy, and may be asked for the version.
    imports["napari_fusion"] = set()
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) > 100


def test_no_two_classes_share_a_name():
    texts = (path.read_text("utf-8") for path in Path(napari_fusion.__file__).parent.rglob("*.py"))
    names = Counter(name for text in texts for name in re.findall(r"(?m)^class ([A-Z]\w*)", text))
    assert [name for name, count in names.items() if count > 1] == []
