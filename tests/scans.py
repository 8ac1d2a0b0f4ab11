"""Small scans with a known geometry, written without the package's own writers."""

from itertools import permutations, product

import nibabel
import numpy as np
import SimpleITK as sitk
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from scipy.spatial.transform import Rotation

from napari_fusion.core.image import Image, Metadata
from napari_fusion.io.medical import Scan
from napari_fusion.prepare.geometry.grids import Grid, apply, corners

MARKER = np.array([14.3, -22.6, 31.2])  # LPS, in millimetres.
CENTRE = np.array([12.0, -20.0, 30.0])
ORIENTATIONS = [
    np.eye(3)[:, order] * signs
    for order in permutations(range(3))
    for signs in product((1, -1), repeat=3)
]
OBLIQUE = Rotation.from_euler("xyz", (17, -24, 33), degrees=True).as_matrix()
STUDY, FRAME = "1.2.826.0.1.3680043.8.498.1", "1.2.826.0.1.3680043.8.498.2"


def marked(directions=None, spacing=(1.0, 1.25, 1.5), size=(26, 21, 18)):
    """Return ZYX values with a blob at `MARKER`, and the matrix from (x, y, z) indices to LPS."""
    lps = np.eye(4)
    lps[:3, :3] = (np.eye(3) if directions is None else directions) * spacing
    lps[:3, 3] = CENTRE - lps[:3, :3] @ (np.array(size) - 1) / 2
    return blob(lps, size), lps


def blob(lps, size):
    world = np.indices(size).T @ lps[:3, :3].T + lps[:3, 3]
    return np.rint(1000 * np.exp(-np.sum((world - MARKER) ** 2, -1) / 8)).astype(np.int16)


def scan(values, lps, axes="ZYX", **header):
    order = [2, 1, 0, 3]
    metadata = Metadata(scan=Scan(**header))
    return Image(values, axes, affine=lps[np.ix_(order, order)], units="mm", metadata=metadata)


def centroid(values):
    weights = np.nan_to_num(values - np.nanmin(values)).astype(float)
    return np.tensordot(np.indices(values.shape), weights, 3) / weights.sum()


def marker_error(image):
    """Return how far the blob lies from `MARKER`, in millimetres: the finest voxels are 1 wide."""
    if isinstance(image, sitk.Image):
        index = centroid(sitk.GetArrayFromImage(image))[::-1]
        place = image.TransformContinuousIndexToPhysicalPoint(index.tolist())
    else:
        place = (image.affine @ [*centroid(np.asarray(image)), 1])[2::-1]
    return np.linalg.norm(place - MARKER)


def rigid_motion(image, degrees, shift):
    """Return the matrix that turns about the image's centre by a rotation vector, then shifts."""
    centre, matrix = Grid.of(image).centre, np.eye(4)
    matrix[:3, :3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    matrix[:3, 3] = centre - matrix[:3, :3] @ centre + shift
    return matrix


def registration_error(found, known, image):
    """Return the largest error at the corners of the middle half of the image."""
    grid = Grid.of(image)
    points = (apply(grid.affine, corners(grid.shape)) + grid.centre) / 2
    return np.linalg.norm(apply(found, points) - apply(known, points), axis=1).max()


def write_with_itk(values, lps, path, compress=False):
    volume = sitk.GetImageFromArray(values)
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    volume.SetSpacing(spacing.tolist())
    volume.SetDirection((lps[:3, :3] / spacing).ravel().tolist())
    volume.SetOrigin(lps[:3, 3].tolist())
    sitk.WriteImage(volume, str(path), compress)
    return path


def read_with_itk(path):
    if path.is_dir():
        return sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(path)))
    return sitk.ReadImage(str(path))


def nifti(values, lps, kind=nibabel.Nifti1Image):
    return kind(values.T, np.diag([-1, -1, 1, 1]) @ lps)


def slices(values, lps, heights=None, **attributes):
    """Return a DICOM dataset for each plane. `heights` are the planes' fractional indices."""
    series, datasets = uid.generate_uid(), []
    spacing = np.linalg.norm(lps[:3, :3], axis=0)
    for height, plane in zip(heights or range(len(values)), values, strict=True):
        dataset = Dataset()
        dataset.file_meta = FileMetaDataset()
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
        dataset.set_pixel_data(plane, "MONOCHROME2", 8 * plane.itemsize)
        dataset.update(
            {
                "SOPClassUID": uid.CTImageStorage,
                "Modality": "CT",
                "PatientName": "PHANTOM^A",
                "PatientID": "ID4711",
                "PatientBirthDate": "19010203",
                "StudyInstanceUID": STUDY,
                "SeriesInstanceUID": series,
                "FrameOfReferenceUID": FRAME,
                "ImagePositionPatient": _decimals(lps[:3, 3] + height * lps[:3, 2]),
                "ImageOrientationPatient": _decimals((lps[:3, :2] / spacing[:2]).T.ravel()),
                "PixelSpacing": _decimals(spacing[1::-1]),
            }
            | attributes
        )
        datasets.append(dataset)
    return datasets


def save(datasets, folder, prefix="IM"):
    """Write the files with no suffix, under names and instance numbers in a shuffled order."""
    folder.mkdir(exist_ok=True, parents=True)
    numbers = np.random.default_rng(0).permutation(len(datasets))
    for number, dataset in zip(numbers, datasets, strict=True):
        dataset.InstanceNumber = int(number) + 1
        dataset.save_as(folder / f"{prefix}{number}", enforce_file_format=True)
    return folder


def _decimals(values):
    return [f"{value:.6f}" for value in values]
