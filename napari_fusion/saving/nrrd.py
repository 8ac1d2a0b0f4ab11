"""Writing NRRD. SimpleITK's writer would need the whole volume in memory."""

from collections.abc import Iterable, Sequence

from napari_fusion.core.image import Image, transposed
from napari_fusion.io.medical.scan import patient_affine
from napari_fusion.io.record import software
from napari_fusion.saving.volumes import VolumeWriter, comments_of, outer_axes, stored_type

_TYPES = {"float32": "float", "float64": "double"}
_COLOUR_KINDS = {3: "RGB-color", 4: "RGBA-color"}


class NrrdWriter(VolumeWriter):
    def __init__(self, image: Image, location: str, memory: int) -> None:
        # Colour takes up its one further axis.
        super().__init__(image, location, memory, most_outer_axes=int("S" not in image.axes))

    def encode(self, levels: Sequence[Image]) -> None:
        image = transposed(levels[0])
        dtype = stored_type(image.dtype)
        lps = patient_affine(image)
        count = len(image.space)
        # Each axis's size, direction and kind, the fastest first.
        axes = [
            (image.sizes[axis], _vector(step), "domain")
            for axis, step in zip(reversed(image.space), lps[:count].T, strict=False)
        ]
        if "S" in image.axes:
            axes.insert(0, (image.shape[-1], "none", _COLOUR_KINDS.get(image.shape[-1], "vector")))
        axes += [(image.sizes[axis], "none", "list") for axis in outer_axes(image)]
        sizes, directions, kinds = (
            " ".join(map(str, column)) for column in zip(*axes, strict=True)
        )
        lines = [
            "NRRD0004",
            f"type: {_TYPES.get(dtype.name, dtype.name)}",
            f"dimension: {len(axes)}",
            "space: left-posterior-superior" if count == 3 else "space dimension: 2",
            f"sizes: {sizes}",
            f"space directions: {directions}",
            f"kinds: {kinds}",
            "endian: little",
            "encoding: gzip",
            "space units:" + ' "mm"' * count,
            f"space origin: {_vector(lps[:count, 3])}",
        ]
        for key, text in ({"software": software()} | comments_of(image)).items():
            escaped = text.replace("\\", "\\\\").replace("\n", "\\n")
            lines.append(f"{key}:={escaped}")
        with self.output() as file:
            file.write("\n".join([*lines, "", ""]).encode())
            self.spool_zipped(image, image.pixels, dtype, file)


def _vector(values: Iterable[float]) -> str:
    return f"({','.join(repr(float(value)) for value in values)})"
