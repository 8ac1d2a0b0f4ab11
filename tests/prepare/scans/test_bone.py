"""The presets ct-mri and multi-contrast."""

import numpy as np
import pytest
from scipy import ndimage

import napari_fusion as nf
from napari_fusion.core.image import cropped, derived
from napari_fusion.io.medical import Scan
from napari_fusion.prepare.scans.windows import kind_of_values
from napari_fusion.samples.phantom import head_phantom
from tests.io.files import listening
from tests.scans import scan


def fused(sources, preset="ct-mri", **settings):
    with listening() as log:
        fusion = nf.fuse(sources, preset=preset, **settings)
        return np.asarray(fusion.image), fusion, log


def unnamed(image):
    return derived(image, scan=Scan(), value_unit=None, name="")


@pytest.fixture
def pair():
    """A CT with a slab of bone, and an MRI that ends before it does."""
    random = np.random.default_rng(0)
    ct = random.normal(40, 15, (6, 20, 30)).astype(np.float32)
    ct[:, :4], ct[:, 8:12] = -1000, 1100
    mri = random.uniform(0, 900, (6, 20, 20)).astype(np.float32)
    return scan(ct, np.eye(4)), scan(mri, np.eye(4))


@pytest.mark.parametrize("window", ["auto", "bone", "soft-tissue", "brain", "lung"])
def test_bone_is_the_cts_and_the_rest_the_mris_up_to_its_edge(pair, window):
    image, fusion, log = fused(pair, windows=(window,))
    ct, mri = map(np.asarray, fusion.sources.images)
    expected = np.where(np.isnan(mri) | (np.asarray(pair[0]) > 1000), ct, mri)
    assert np.mean(np.abs(image - expected) < 1e-6) > (0.99 if window == "brain" else 0.9999)
    assert image.min() >= 0 and 0.85 < image[:, 8:12].min() <= image.max() <= 1
    assert not log.warnings


def test_weights_explain_the_picture_and_a_mask_keeps_bone_out(pair):
    mask = np.ones(pair[0].shape)
    mask[..., :5] = 0
    image, fusion, _ = fused(pair, guides=nf.Guides(masks=[mask, np.ones(pair[1].shape)]))
    weights, sources = np.asarray(fusion.weights), np.nan_to_num(fusion.sources.images)
    assert np.allclose((weights * sources).sum(axis=0), image, atol=1e-6)
    assert np.allclose(weights[0, 0, 9, :7], [0] * 5 + [1] * 2, atol=1e-6)


def test_a_ct_that_a_converter_marked_as_other_is_known_by_its_values(pair, tmp_path):
    nf.write(pair[0], tmp_path / "first.dcm")
    assert nf.read(tmp_path / "first.dcm").metadata.scan.modality == "OT"
    image, _, log = fused([tmp_path / "first.dcm", pair[1]])
    assert np.allclose(image, fused(pair)[0], atol=2e-3) and not log.warnings


def test_two_pets_do_not_pass_for_anatomy_in_silence(pair):
    pet = derived(pair[1], scan=Scan(modality="PT"))
    (warning,) = fused([pair[0], pet, pet])[2].warnings
    assert "Only one PET" in warning
    assert not fused([pet, pet])[2].warnings + fused([pair[0], pet])[2].warnings


def test_real_slices_in_either_order(real_data):
    paths = sorted((real_data / "medical" / "harvard-ct-mri").glob("*_ct.png"))
    assert len(paths) == 10
    for path in paths:
        ct, mri = (np.asarray(nf.read(str(path)[:-6] + end)) for end in ("ct.png", "mri.png"))
        image, _, log = fused([ct, mri])
        brain = ndimage.binary_erosion((ct > 20) & (ct < 250), iterations=3)
        assert np.mean(image[ct >= 250] < 230) < 0.02
        assert np.abs(image[brain] - mri[brain].astype(int)).mean() < 3
        assert np.array_equal(image, fused([mri, ct])[0]) and not log.warnings


def test_a_real_tumour_is_the_mris_and_a_ct_is_known_without_air(real_data):
    folder = real_data / "medical" / "sts-001-ct-mr-pet"
    ct, mri = (nf.read(folder / name) for name in ("CT_dicom", "MR_T1_dicom"))
    tumour = np.asarray(nf.read(folder / "CT_tumour_mask.nii.gz")) > 0
    assert np.asarray(nf.fuse([ct, mri]).weights)[1][tumour].mean() > 0.9
    ct = cropped(ct, {"Z": slice(25, 35), "Y": slice(50, 150), "X": slice(80, 180)})
    assert np.asarray(ct).min() > -500
    assert np.array_equal(fused([unnamed(ct), unnamed(mri)])[0], fused([ct, mri])[0])


def test_other_signed_values_are_no_ct():
    random, mri = np.random.default_rng(0), np.asarray(head_phantom()[1], np.float32)[::2]
    noise = random.normal(0, 60, mri.shape)
    for values in (noise, mri / 10 + noise / 20, mri - 300, random.uniform(-4096, 4096, mri.shape)):
        assert kind_of_values(scan(values, np.eye(4))) == "other"


def test_a_ct_in_a_wide_window_and_one_that_must_be_named(pair):
    ct, mri = (np.asarray(image)[0, :, :20] for image in pair)
    ct[8:12] = np.linspace(400, 1200, 80).reshape(4, 20)
    ct, mri = np.uint8(np.clip((ct + 500) / 1800, 0, 1) * 255), np.uint8(mri / 4)
    image, _, log = fused([mri, ct])
    assert np.abs(image - (ct / 2 + mri / 2)).max() <= 0.5
    assert "ct_source" in log.warnings[0]
    image, _, log = fused([mri, ct], ct_source=2)
    assert np.array_equal(image, np.where(ct > 120, ct, mri)) and not log.warnings


def test_with_no_ct_it_is_the_mean_and_says_so(pair):
    mri = derived(pair[1], scan=Scan(modality="MR"))
    _, fusion, log = fused([mri, mri])
    assert np.allclose(fusion.weights, 0.5) and not log.warnings
    assert any(note.startswith("No source is a CT") for note in log.notes)


@pytest.mark.parametrize("count", [2, 3, 4, 5])
def test_each_contrast_has_the_colour_of_its_legend(count):
    values = np.zeros((count, 4, 6, count + 1), np.float32)
    values[..., -1] = 1
    for index in range(count):
        values[index, ..., index] = 1
    names = ["doe_jane_t1", "doe_jane_flair", "a", "b", "c"]
    sources = [derived(scan(v, np.eye(4)), name=n) for v, n in zip(values, names, strict=False)]
    image, fusion, log = fused(sources, "multi-contrast")
    legend = fusion.details["legend"]
    assert list(legend)[:2] == ["source 1 (T1)", "source 2 (FLAIR)"]
    assert len(set(legend.values())) == count
    for shown, code in zip(image[0, 0], legend.values(), strict=False):
        assert np.allclose(shown / shown.max() * 255, list(bytes.fromhex(code[1:])), atol=1)
    assert image[0, 0, -1].min() > 0.85 and image.max() <= 1
    assert any(note.startswith("Colours: source 1 (T1) is") for note in log.notes)


def test_colours_can_be_chosen(pair):
    image = fused(pair, "multi-contrast", colours=("green", "#ff00ff"))[0]
    assert np.allclose(image[0, 9, 25], [0, 1, 0], atol=0.12)
    with pytest.raises(nf.FusionError, match="no colour"):
        nf.Volumes(colours=("grean",))
    with pytest.raises(nf.FusionError, match="each of the 2"):
        fused(pair, "multi-contrast", colours=("red",))
