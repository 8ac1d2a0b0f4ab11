"""Each use of variational fusion, as a job in the widget."""

import numpy as np
import pytest

import napari_fusion as nf
from napari_fusion import samples
from napari_fusion.api.presets import PRESETS
from tests.viewer.driving import fuse, pick, settle, tick

VARIATIONAL = [preset for preset in PRESETS.values() if preset.method == "variational"]


@pytest.mark.parametrize("preset", VARIATIONAL, ids=lambda preset: preset.name)
def test_the_job_gives_the_presets_pixels(viewer, widget, preset):
    sources = [np.asarray(shot) for shot in samples.exposure_bracket((40, 48))[1:3]]
    if preset.name == "rgb-nir":
        sources[1] = sources[1][..., 0]
    elif {"channels", "equalise"} & preset.settings.keys():
        del sources[1]
    names = [viewer.add_image(source).name for source in sources]
    settle(widget)
    tick(widget.input.list, *names)
    pick(widget.job, preset.title)
    np.testing.assert_array_equal(fuse(widget).data, nf.fuse(sources, preset=preset.name).image)
