"""Planning reads no pixels, whatever the method and the preparation, and forecasts rightly."""

import math

import numpy as np
import pytest
import zarr

import napari_fusion as nf
from napari_fusion.cli import main
from napari_fusion.core.arrays import ArrayPixels
from napari_fusion.engine.storage import Storage
from napari_fusion.io.zarr_pixels import ZarrPixels
from napari_fusion.methods import METHOD_NAMES, method_class
from napari_fusion.methods.shared.bases import FedMethod
from tests.engine.counting import noise

SIDE = 100_000
STEPS = [
    "--align",
    "--align --set borders=keep",
    "--set match_exposure=true",
    "--set hot_pixels=true",
    "--flat-field frame.zarr --dark-frame frame.zarr",
    "--mask slide.zarr",
    "--retouch frame.zarr",
    "--window 1%:99%",
    "--set z_range=2,50 --set region=5,5,90000,90000",
    "slide.zarr --register",
    "slide.zarr --set spacing=2 --set overlay=last",
    "--depth depth.ome.zarr --weights weights.ome.zarr --mesh surface.ply --save-recipe r.json",
]


@pytest.fixture
def slide(tmp_path, monkeypatch):
    """Stores that only have a header, and that must not be read."""
    monkeypatch.chdir(tmp_path)
    zarr.create_array("slide.zarr", shape=(100, SIDE, SIDE), chunks=(1, 1024, 1024), dtype="u2")
    zarr.create_array("frame.zarr", shape=(SIDE, SIDE), chunks=(1024, 1024), dtype="u2")
    for reader in (ZarrPixels, ArrayPixels):
        monkeypatch.setattr(reader, "read", lambda _, box: pytest.fail(f"{box} was read"))


@pytest.mark.parametrize("options", [*(f"--method {name}" for name in METHOD_NAMES), *STEPS])
def test_a_dry_run_reads_no_pixels(slide, options, capsys):
    if (
        "--method" not in options
        and "--preset" not in options
        and not options.startswith("slide.zarr")
    ):
        options += " --method focus"  # Or the survey would read its sample.
    assert main(f"fuse slide.zarr {options} -o f.ome.zarr --dry-run --memory 8GB".split()) == 0
    assert "Temporary space" in capsys.readouterr().out


def test_a_bare_stack_of_masks_is_not_loaded(slide):
    store = zarr.open_array("slide.zarr")
    fusion = nf.fuse(store, "focus", guides=nf.Guides(masks=store))
    assert [mask.shape for mask in fusion.sources.masks] == [(SIDE, SIDE)] * 100


@pytest.mark.parametrize("holes", [False, True])
@pytest.mark.parametrize(
    "method", [name for name in METHOD_NAMES if issubclass(method_class(name), FedMethod)]
)
def test_the_coarse_passes_keep_what_was_forecast(method, holes, monkeypatch):
    stack = noise((4, 512, 512), np.float32 if holes else np.uint8)
    if holes:
        stack[0, :300] = np.nan
    kept, allocate = [], Storage.allocate

    def counting(storage, shape, *rest):
        kept.append(math.prod(shape))
        return allocate(storage, shape, *rest)

    monkeypatch.setattr(Storage, "allocate", counting)
    fusion = nf.fuse(stack, method)
    fusion.image.pixels.prepare()
    job = fusion._job
    assert job.method.stored_values(job.scene(())) == pytest.approx(sum(kept), rel=0.05)
