"""Other people's methods: score functions, full methods and plug-ins."""

import pickle
import re
import subprocess
import sys
from inspect import signature
from pathlib import Path
from typing import Literal

import numpy as np
import pytest
from scipy import ndimage

import napari_fusion as nf
from napari_fusion import methods
from napari_fusion.core.settings import describe
from napari_fusion.methods import METHOD_NAMES, method_names, registry
from tests.methods import test_properties as properties
from tests.methods.scenes import fuse, fused, textures

DOCS = Path(__file__).parents[2] / "docs"
GUIDES = "".join(
    (DOCS / name).read_text("utf-8") for name in ("architecture.md", "adding-a-method.md")
)
EXAMPLES = re.findall(r"```python\n(.*?)```", GUIDES, re.DOTALL)


@pytest.fixture(autouse=True)
def _own_list(monkeypatch):
    monkeypatch.setattr(registry, "added", {})
    monkeypatch.setattr(registry, "watchers", [])


def edges(source, *, size: int = 5, kind: Literal["square", "size"] = "square", on: bool = True):
    detail = np.abs(ndimage.laplace(source)) ** (2 if kind == "square" else 1)
    return ndimage.uniform_filter(detail, size) * on


@pytest.fixture
def _edges(monkeypatch):
    nf.method_from_score(reach=3)(edges)
    monkeypatch.setitem(properties.CASES, "edges", ("edges", {}))


@pytest.mark.usefixtures("_edges")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("check", "arguments"),
    [
        ("tiled_equals_whole", [(37, 421), 112]),
        ("tiled_equals_whole", [(331, 26), 88]),
        ("tiled_equals_whole", [(131, 9, 10), 40]),
        ("order_does_not_matter", [(45, 53)]),
        ("identical_sources_come_back_unchanged", [(11, 18, 21)]),
        ("weights_are_a_simplex", [(45, 53)]),
        ("missing_pixels_get_no_weight", [(45, 53)]),
        ("missing_pixels_get_no_weight", [(11, 18, 21)]),
        ("the_border_of_a_source_leaves_no_edge", [(64, 128)]),
        ("any_shape_works", []),
        ("a_source_masked_out_everywhere_takes_no_part", []),
        ("many_sources_are_fused_as_few_are", []),
        ("a_planned_fusion_can_travel_to_a_cluster", []),
        ("a_tile_needs_no_more_memory_than_forecast", [(256, 256)]),
    ],
)
def test_a_score_has_the_properties_of_every_method(check, arguments):
    getattr(properties, f"test_{check}")("edges", *arguments)


@pytest.mark.usefixtures("_edges")
def test_weights_are_the_normalised_scores():
    sources = textures((30, 41))
    scores = np.stack([edges(source.astype(float), kind="size") for source in sources])
    weights = scores / scores.sum(axis=0)
    fusion = fuse(sources, edges, kind="size")
    np.testing.assert_allclose(fusion.weights, weights, atol=1e-6)
    np.testing.assert_allclose(fusion.image, (weights * sources).sum(axis=0), atol=1e-6)
    np.testing.assert_array_equal(fusion.depth, scores.argmax(axis=0))
    best = weights.max(axis=0)
    np.testing.assert_allclose(fusion.confidence, 1 - (1 - best) / 2 / best, atol=1e-5)

    flat = fuse(sources, "edges", on=False)
    np.testing.assert_allclose(flat.image, np.mean(sources, axis=0), atol=1e-6)
    assert np.asarray(flat.confidence).max() < 1e-6


@pytest.mark.usefixtures("_edges")
def test_settings_are_checked_and_kept_in_recipes():
    for wrong in ({"size": 2.5}, {"kind": "round"}, {"on": 1}, {"sise": 3}):
        with pytest.raises(nf.FusionError, match=next(iter(wrong))):
            nf.make_method("edges", **wrong)
    recipe = nf.Recipe(nf.make_method("edges", size=3))
    assert nf.Recipe.from_json(recipe.to_json()) == recipe == pickle.loads(pickle.dumps(recipe))
    registry.added.clear()
    with pytest.raises(nf.FusionError, match="method 'edges'"):
        nf.Recipe.from_json(recipe.to_json())


def define(text):
    namespace = {"__name__": "console", "nf": nf, "np": np, "Literal": Literal}
    exec(f"@nf.method_from_score(reach=0)\ndef {text}", namespace)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("mine(s, *, k=1): ...", "k of mine needs a type"),
        ("mine(s, *, k: int): ...", "k of mine needs a type and a default"),
        ("mine(s, **k): ...", "k of mine needs a type"),
        ("mine(s, *, k: int = 0.5): ...", "mine is wrong: k must be a whole"),
        ("mine(s, *, k: dict = None): ...", "mine is wrong: k must be a bool"),
        ("mine(s, *, k: list = []): ...", "mine"),
        ("mine(s, *, k: Literal[1, 2] = 1): ...", "mine is wrong: k must be a bool"),
        ("mine(s, *, k: 'Nothing' = 1): ...", "mine has an unknown type"),
        ("mine(s, *, align: bool = True): ...", "align of mine has a name"),
        ("mine(s, *, plan: int = 1): ...", "plan of mine has a name"),
        ("mine(): ...", "mine must take the source"),
        ("depth_map(s): ...", "depth_map has the name of the built-in"),
    ],
)
def test_a_bad_function_is_refused(text, cause):
    with pytest.raises(nf.FusionError, match=cause):
        define(text)
    assert method_names() == METHOD_NAMES


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        ("s - 0.5", "negative"),
        ("s * np.nan", "NaN"),
        ("s[1:]", "shape"),
        ("None", "object"),
        ("s[0, 0, 0]", "2-D tile: IndexError"),
    ],
)
def test_a_bad_score_names_its_function(result, cause):
    define(f"my_score(s): return {result}")
    with pytest.raises(nf.FusionError, match=f"my_score .*{cause}"):
        fused(textures((20, 20)), "my-score")


@pytest.mark.filterwarnings("error::napari_fusion.FusionWarning")
@pytest.mark.usefixtures("_edges")
def test_a_setting_that_outgrows_the_reach_is_warned_of():
    sources = textures((40, 150))
    fused(sources, "edges", size=5)
    with pytest.warns(nf.FusionWarning, match="edges looks further than its reach of 3"):
        fused(sources, "edges", size=15)


def test_defining_again_replaces():
    sources = [np.full((4, 4), level, np.float32) for level in (0.25, 0.75)]
    for sign, expected in (("<", 0.25), (">", 0.75)):
        define(f"mine(s, *, k: 'float' = nf.Method.parameter(0.5, 'Level.')): return s {sign} k")
        np.testing.assert_allclose(fused(sources, "mine"), expected)
    assert method_names() == (*METHOD_NAMES, "mine")


def test_no_built_in_method_hides_a_name_of_a_run():
    names = {name for group in (nf.Layout, nf.Corrections, nf.Volumes) for name in describe(group)}
    for function in (nf.fuse, nf.compare):
        names |= {n for n, p in signature(function).parameters.items() if p.kind != p.VAR_KEYWORD}
    for method in METHOD_NAMES:
        assert not names.intersection(describe(type(nf.make_method(method))))


def test_the_examples_of_the_guide():
    first, second = {"__name__": "console"}, {"__name__": "console"}
    exec(EXAMPLES[0], first)
    assert first["depth"][32, [16, 48, 80]].tolist() == [0, 1, 2]
    exec(EXAMPLES[1], second)
    np.testing.assert_array_equal(second["median"], np.median(second["stack"], axis=0))
    assert (np.asarray(nf.fuse(second["stack"], "quantile").weights).sum(axis=0) == 1).all()


def test_plugins_are_found_and_broken_ones_skipped(tmp_path, monkeypatch):
    modules = {"scoring": EXAMPLES[0], "ranking": EXAMPLES[1], "rival": EXAMPLES[0]}
    modules["faulty"] = EXAMPLES[0].replace("local_energy", "half")
    for name, text in modules.items():
        (tmp_path / f"plugin_{name}.py").write_text(text.split("\nstack =")[0] + "\n")
    with (tmp_path / "plugin_faulty.py").open("a") as file:
        file.write("import no_such_module")
    (info := tmp_path / "theirs-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[napari_fusion.methods]\na = plugin_scoring:local_energy\nb = plugin_faulty:half\n"
        "c = plugin_ranking:Quantile\nd = plugin_ranking:np\ne = plugin_rival:local_energy\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(methods, "_sought_plugins", False)
    with pytest.warns(nf.FusionWarning) as caught:
        assert method_names() == (*METHOD_NAMES, "local-energy", "quantile")
    assert [str(warning.message).split()[3] for warning in caught] == ["b", "d", "e"]
    assert "no_such_module" in str(caught[0].message)
    assert type(nf.make_method("local-energy")).__module__ == "plugin_scoring"


def test_a_script_s_methods_run_on_worker_processes():
    script = """
from distributed import LocalCluster
with LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None) as cluster:
    resources = nf.Resources(scheduler=cluster.scheduler_address)
    for name in ("local-energy", "quantile"):
        there = nf.fuse(stack, name, tile=32, resources=resources).image
        np.testing.assert_array_equal(there, nf.fuse(stack, name).image)
"""
    subprocess.run([sys.executable, "-c", "".join(EXAMPLES) + script], check=True, timeout=300)
