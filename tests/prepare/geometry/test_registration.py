import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

import napari_fusion as nf
from napari_fusion.core.image import derived, reduced
from napari_fusion.prepare.geometry.grids import Grid
from napari_fusion.prepare.geometry.transforms import Movements, Transform
from tests.io.files import listening
from tests.scans import (
    CENTRE,
    MARKER,
    OBLIQUE,
    marked,
    marker_error,
    registration_error,
    rigid_motion,
    scan,
)


def register(sources, **settings):
    with listening() as log:
        fusion = nf.fuse(sources, "mean", register=True, **settings)
    return fusion, fusion.details["transforms"].movements[0], log


def in_memory(path):
    image = nf.read(path)
    return derived(image, np.asarray(image))


@pytest.fixture(scope="module")
def head(real_data):
    sources = [
        in_memory(real_data / "medical" / "head-t1-pd" / f"{n}.nii.gz") for n in ("t1", "pd")
    ]
    return sources, *register(sources)


@pytest.fixture(scope="module")
def picture():
    values = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(90, 100)), 4)
    return nf.Image(values.astype(np.float32))


def test_the_real_head_scans_are_aligned(head):
    sources, fusion, movement, log = head
    assert (movement.distance, movement.degrees) == pytest.approx((9, 9), abs=0.5)
    assert f"Moved source 2 by {movement.describe('mm')}" in log.notes
    assert not log.warnings

    def correlation(fusion):
        first, second = (source.pixels[110] for source in fusion.sources.images)
        both = np.isfinite(second)
        return np.corrcoef(first[both], second[both])[0, 1]

    assert correlation(fusion) > correlation(nf.fuse(sources, "mean")) + 0.05


def test_a_large_motion_is_recovered_across_contrasts_from_far_away(head):
    (t1, pd), _, base, _ = head
    known = rigid_motion(t1, (8, -9, 9), (300, -500, 200))
    _, found, log = register([t1, derived(pd, affine=known @ pd.affine)])
    assert registration_error(found.matrix, known @ base.matrix, t1) < 0.5
    assert not log.warnings


def test_unrelated_volumes_are_doubtful(head):
    small = reduced(head[0][0], dict.fromkeys("ZYX", 8))
    noise = np.random.default_rng(0).random(small.shape, np.float32)
    assert "doubtful" in register([small, derived(small, noise)])[2].warnings[0]


@pytest.mark.parametrize(("slope", "way"), [(0, "along +x:"), (0.7, "along +x -y:")])
def test_a_direction_that_nothing_fixes_is_named(slope, way):
    y, x = np.indices((90, 100))
    profile = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=200), 3)
    stripes = np.interp(y + slope * x, np.arange(200), profile).astype(np.float32)
    warning = register([stripes, -stripes])[2].warnings[-1]
    assert f"weakly determined {way}" in warning and "landmarks" in warning


def test_affine_registration_finds_a_stretch_and_repeats_exactly(picture):
    known = np.array([[1.06, 0.05, -3], [-0.03, 0.96, 4], [0, 0, 1]])
    sources = [picture, nf.Image(-np.asarray(picture), affine=known)]
    first, second = (register(sources, registration="affine")[1] for _ in range(2))
    assert registration_error(first.matrix, known, picture) < 0.2
    assert np.array_equal(first.matrix, second.matrix)
    assert "stretched" in first.describe("mm")


def test_blank_sources_and_stacks_are_refused(picture):
    with pytest.raises(nf.FusionError, match="needs some contrast"):
        register([picture, np.zeros(picture.shape, np.float32)])
    with pytest.raises(nf.FusionError, match="--align"):
        register(np.zeros((5, 9, 9)))


@pytest.fixture
def moved():
    """Two scans, and the ITK transform from the first one's points to the second one's."""
    transform = sitk.Euler3DTransform(CENTRE.tolist(), 0.1, -0.2, 0.15, (3, -4, 5))
    values, lps = marked(OBLIQUE)
    shift = np.eye(4)
    shift[:3] = np.column_stack(
        [np.reshape(transform.GetMatrix(), (3, 3)), transform.TransformPoint((0, 0, 0))]
    )
    return [scan(*marked()), scan(values, shift @ lps)], transform


@pytest.mark.parametrize("suffix", [".tfm", ".mat", ".h5"])
def test_transforms_mean_what_they_mean_in_itk(tmp_path, moved, suffix):
    sources, transform = moved
    sitk.WriteTransform(transform, str(path := tmp_path / f"theirs{suffix}"))
    fusion = nf.fuse(sources, "mean", windows=("0:1000",) * 2, guides=nf.Guides(transforms=path))
    assert marker_error(fusion.image) < 0.1
    assert marker_error(fusion.details["registered"][1]) < 0.02
    fusion.details["transforms"].save(path := tmp_path / f"ours{suffix}")
    place = sitk.ReadTransform(str(path)).TransformPoint(MARKER.tolist())
    assert np.allclose(place, transform.TransformPoint(MARKER.tolist()), atol=1e-4)


def test_several_movements_share_a_file_as_an_editor_saves_it(tmp_path, moved):
    first = moved[0][0]
    matrices = [rigid_motion(first, (0, n, 0), (n, 0, 0)) for n in (1, 2)]
    Movements(tuple(Transform(m, Grid.of(first).centre) for m in matrices)).save(tmp_path / "a.tfm")
    text = (tmp_path / "a.tfm").read_text()
    (tmp_path / "a.tfm").write_text(text.rstrip(), "utf-16", newline="\r\n")
    guides = nf.Guides(transforms=tmp_path / "a.tfm")
    found = nf.fuse([first] * 3, "mean", guides=guides).details["transforms"]
    assert np.allclose([movement.matrix for movement in found.movements], matrices)
    assert str(found) == "1.0 mm and 1.0°; 2.0 mm and 2.0°"
    with pytest.raises(nf.FusionError, match="do not fit"):
        nf.fuse([first] * 4, "mean", guides=guides)
    (tmp_path / "a.tfm").write_text(text[:-90])
    with pytest.raises(nf.FusionError, match=r"a\.tfm is not a transform"):
        nf.fuse([first] * 3, "mean", guides=guides)
