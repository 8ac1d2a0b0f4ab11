"""The step that turns the positions of the sources into mosaics."""

from dataclasses import replace

import numpy as np

from napari_fusion.core.errors import FusionError, listed
from napari_fusion.core.image import Image, Position, derived, transposed
from napari_fusion.core.pixels import Stacked
from napari_fusion.core.progress import note
from napari_fusion.core.sources import Sources, name_of
from napari_fusion.prepare.inputs import check_alike, find_reference
from napari_fusion.prepare.mosaic.bending import Bends, Straightened
from napari_fusion.prepare.mosaic.canvas import Canvas, Ground, MosaicPlane, Painter
from napari_fusion.prepare.mosaic.fields import (
    FieldMap,
    empty_cells,
    field_map,
    positions_of,
    stage_places,
)
from napari_fusion.prepare.mosaic.ladder import Ladder, ladder_for
from napari_fusion.prepare.mosaic.lighting import Lighting
from napari_fusion.prepare.mosaic.measuring import Wishes, as_details, measure_mosaic, say_findings
from napari_fusion.prepare.mosaic.overlaps import FieldReader
from napari_fusion.prepare.mosaic.places import FieldPlaces, listed_names, load_places
from napari_fusion.prepare.step import Step


class Stitching(Step):
    """Joins all positions, or each well's. `details["mosaic"]` has what it has found."""

    def is_wanted(self) -> bool:
        return self.layout.stitch

    def describe(self, sources: Sources) -> Sources:
        if "P" not in sources.images[0].axes:
            note(
                f"{name_of(sources.images[0], 0)} has one position, so there is nothing to stitch."
            )
            return sources
        fields, ladder = self._expected(sources, self._saved(sources))
        return _stitched(sources, fields, Canvas(fields, fields.places), ladder, None, (0.0, 0.0))

    def measure(self, sources: Sources) -> Sources:
        first, layout = sources.images[0], self.layout
        if "P" not in first.axes:
            return self.describe(sources)
        saved = self._saved(sources)
        fields, ladder = self._expected(sources, saved)
        wishes = Wishes(
            places=layout.refine_positions and saved is None,
            shading=layout.correct_shading and self.guides.flat_field is None,
            gains=layout.match_gains,
            channel=find_reference(first, layout.reference_channel),
        )
        measured = measure_mosaic(FieldReader(sources.images, ladder), fields, wishes, self.runner)
        say_findings(measured)
        canvas = Canvas(fields, measured.solution.places if saved is None else saved.places)
        bends = measured.bends if saved is None else saved.bends
        details = {
            "transforms": FieldPlaces(canvas.places, listed_names(_described(sources)), bends),
            "mosaic": as_details(measured, canvas.places),
        }
        ladder = ladder_for(sources, measured.fields)
        sources = replace(sources, details={**sources.details, **details})
        return _stitched(sources, fields, canvas, ladder, measured.lighting, bends)

    def _saved(self, sources: Sources) -> FieldPlaces | None:
        given = self.guides.transforms
        return None if given is None else load_places(given, listed_names(_described(sources)))

    def _expected(self, sources: Sources, saved: FieldPlaces | None) -> tuple[FieldMap, Ladder]:
        check_alike(sources.images, "size")
        if sources.masks:
            raise FusionError("Masks cannot be stitched; leave them out, and retouch the mosaic.")
        fields = field_map(_described(sources), self.layout, saved.places if saved else None)
        ladder = ladder_for(sources, fields)
        if sources.strengths and ladder.has_gaps:
            raise FusionError("The fields' planes differ in height; leave strengths out.")
        if empty := empty_cells(fields):
            note(f"There is no field at {listed(empty)}, which leaves a hole.")
        return fields, ladder


def _described(sources: Sources) -> Image:
    """Return the image whose metadata says where the fields are."""
    return sources.images[0] if sources.stack is None else sources.stack


def _stitched(
    sources: Sources,
    fields: FieldMap,
    canvas: Canvas,
    ladder: Ladder,
    lighting: Lighting | None,
    bends: Bends,
) -> Sources:
    planes, first = sources.images, sources.images[0]
    axes = first.axes if any(fields.titles) else first.axes.replace("P", "")
    dtype = np.result_type(*(plane.dtype for plane in planes), *[np.float32] * ladder.has_gaps)
    if any(bends):
        planes = tuple(derived(plane, Straightened(plane, bends)) for plane in planes)
    painter = Painter(canvas, lighting, first.sizes.get("S", 1))
    rungs = [MosaicPlane(painter, planes, chosen, axes, dtype) for chosen in ladder.planes.T]
    positions = _positions(_described(sources), fields, canvas, ladder)
    names = fields.titles if "P" in axes else ()

    def placed(image: Image, pixels: Stacked | MosaicPlane, axes: str) -> Image:
        affine, origin = image.affine.copy(), positions[0].origin
        affine[-3:-1, -1] = origin[1:]
        if image is sources.stack:
            affine[0, -1] = origin[0]
        heights = positions[0].z_positions if image is sources.stack else image.metadata.z_positions
        known = {"positions": positions, "position_names": names, "z_positions": heights}
        return derived(image, pixels, axes, affine=affine, **known)

    models = planes if len(planes) == len(rungs) else [first] * len(rungs)
    stack = sources.stack and transposed(placed(sources.stack, Stacked(rungs), f"Z{axes}"))
    ground = Image(Ground(canvas, ladder.offsets, "P" in axes), "PYX" if "P" in axes else "YX")
    images = tuple(placed(model, rung, axes) for model, rung in zip(models, rungs, strict=True))
    if len(images) != len(planes):
        sources = replace(sources, numbers=(), places=())
    return replace(sources, images=images, stack=stack, ground=ground)


def _positions(
    image: Image, fields: FieldMap, canvas: Canvas, ladder: Ladder
) -> tuple[Position, ...]:
    """Return where each mosaic lies in the world: where, on average, the stage had its fields."""
    own, linear, stage = positions_of(image), image.affine[-3:-1, -3:-1], stage_places(image)
    positions = []
    for group, members in enumerate(fields.members()):
        y, x = image.affine[-3:-1, -1]
        if stage is not None:
            corner = (stage[members] - canvas.places[members]).mean(axis=0)
            y, x = np.array(own[0].origin[1:]) + linear @ corner
        heights = None if ladder.heights is None else tuple(ladder.heights[group].tolist())
        origin = (heights[0] if heights else None, float(y), float(x))
        rows, columns = canvas.boxes[members, 2:].max(axis=0).tolist()
        size = None if (rows, columns) == canvas.shape else (rows, columns)
        well, group_name = own[members[0]].well, own[members[0]].group
        positions.append(
            Position(origin=origin, z_positions=heights, well=well, group=group_name, size=size)
        )
    return tuple(positions)
