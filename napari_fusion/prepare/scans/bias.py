"""Evening out the brightness of an MRI with N4 (Tustison et al. 2010)."""

from dataclasses import replace
from functools import partial

import numpy as np

from napari_fusion.core import progress
from napari_fusion.core.boxes import Box
from napari_fusion.core.errors import FusionError
from napari_fusion.core.image import Image, derived
from napari_fusion.core.pixels import Pixels, View
from napari_fusion.core.sources import Sources
from napari_fusion.prepare.geometry.grids import Grid
from napari_fusion.prepare.geometry.resampling import as_floats, repeated, resampled
from napari_fusion.prepare.scans.base import ScanStep
from napari_fusion.prepare.scans.identity import label, modality_of
from napari_fusion.prepare.scans.windows import kind_of_values

_SIDE = {2: 128, 3: 40}  # The field is smooth, so this many voxels across are enough to find it.


class BiasCorrection(ScanStep):
    """Divides each MRI by its bias field. The body keeps its mean level."""

    def is_wanted(self) -> bool:
        return self.volumes.bias_correction and super().is_wanted()

    def measure(self, sources: Sources) -> Sources:
        images = list(sources.images)
        for index, image in enumerate(images):
            if modality_of(image) not in (None, "MR") or kind_of_values(image) != "other":
                continue
            name = label(image, index)
            field, low, high = self.runner.call(partial(_find_field, image, name))
            progress.note(f"Divided {name} by a bias field from {low:.2f} to {high:.2f}")
            image = as_floats(image)
            field = repeated(resampled(field, Grid.of(image), fill=1), image.sizes)
            images[index] = derived(image, _Divided(image.pixels, field.pixels))
        corrected = tuple(images)
        return replace(
            sources, images=corrected, details={**sources.details, "originals": corrected}
        )


def _find_field(image: Image, name: str) -> tuple[Image, float, float]:
    """Return the field on a coarse grid, and its least and greatest value in the body."""
    import SimpleITK as sitk

    from napari_fusion.prepare.geometry.scan_levels import first_volume

    own = Grid.of(image)
    extent = own.spacing * own.shape
    # A whole number of voxels, so that the field covers the image exactly.
    counts = np.clip(np.rint(_SIDE[len(extent)] * extent / extent.max()), 4, None)
    grid = own.with_spacing(extent / counts)
    values = np.nan_to_num(np.asarray(resampled(first_volume(image), grid)), posinf=0)
    body = values > max(values.mean() / 2, 0)
    if body.sum() < 16 or np.ptp(values[body]) == 0:
        raise FusionError(f"Bias correction finds no tissue in {name}; switch it off.")
    volume, mask = (
        sitk.GetImageFromArray(array, isVector=False)
        for array in (np.where(body, values, 1).astype(np.float32), body.astype(np.uint8))
    )
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetNumberOfThreads(1)
    n4.SetNumberOfWorkUnits(1)
    n4.SetMaximumNumberOfIterations([50, 50, 30])
    n4.Execute(volume, mask)
    logs = sitk.GetArrayFromImage(n4.GetLogBiasFieldAsImage(volume))
    field = np.exp(np.clip(logs, logs[body].min(), logs[body].max()))
    field *= (values / field)[body].mean() / values[body].mean()
    return Image(field, image.space, affine=grid.affine), float(field.min()), float(field.max())


class _Divided(View):
    def __init__(self, source: Pixels, field: Pixels) -> None:
        super().__init__(source)
        self.field = field

    def read(self, box: Box) -> np.ndarray:
        return np.divide(self.source.read(box), self.field.read(box), dtype=self.dtype)
