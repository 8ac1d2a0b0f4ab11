"""How sources on different grids and scales are brought together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from napari_fusion.core.image import Image
from napari_fusion.core.settings import Settings, parameter
from napari_fusion.prepare.scans.contrasts import parse_colour
from napari_fusion.prepare.scans.placement import parse_placement
from napari_fusion.prepare.scans.windows import parse_window


@dataclass(frozen=True, kw_only=True)
class Volumes(Settings):
    """How sources on different grids and intensity scales are brought together."""

    register: bool = parameter(False, "Find and undo the patient's movement between the scans.")
    registration: Literal["rigid", "affine", "deformable"] = parameter(
        "rigid",
        "What registration may do: affine also scales and shears, and deformable also bends.",
        advanced=True,
    )
    placement: tuple[str, ...] = parameter(
        (),
        "For each source: fixed, registered, follows-N to move with source N, or auto, by which a "
        "PET or SPECT follows its CT.",
        advanced=True,
    )
    refine: bool = parameter(
        False,
        "Register from the given transforms, or from where the scans lie, without a wider search.",
        advanced=True,
    )
    fit_region: tuple[float, ...] | None = parameter(
        None,
        "Register by this box of the reference alone: two opposite corners in its world, as "
        "z,y,x,z,y,x.",
        advanced=True,
    )
    bias_correction: bool = parameter(
        False, "Even out the brightness of each MRI with N4 before fusing.", advanced=True
    )
    windows: tuple[str, ...] = parameter(
        (),
        "The intensity window of each source: auto, brain, soft-tissue, bone, lung, full, "
        "LEVEL/WIDTH, LOW:HIGH, or percentiles as in 1%:99%.",
    )
    ct_window: str = parameter("bone", "The window that auto gives a CT.", advanced=True)
    ct_source: int | None = parameter(
        None,
        "Which source is the CT, counted from 1, where headers and values do not tell.",
        minimum=1,
        advanced=True,
    )
    colours: tuple[str, ...] = parameter(
        (),
        "Show each source in a colour of its own: auto, or a name or #rrggbb for each.",
        advanced=True,
    )
    thick_slices: bool = parameter(
        False,
        "Take the sources for stacks of one contrast: keep their units, and make voxels cubic.",
        advanced=True,
    )
    slice_thickness: tuple[float, ...] | None = parameter(
        None,
        "The thickness of thick slices, for all stacks or for each; by default the header's.",
        minimum=1e-9,
        maximum=1e9,
        advanced=True,
    )
    match_brightness: bool = parameter(
        True, "Give stacks of thick slices the brightness of the first.", advanced=True
    )
    grid: Literal["first", "finest", "union"] = parameter(
        "first",
        "Whose grid the result has: the first source's, the one with the smallest voxels, or the "
        "first source's extended to hold them all.",
    )
    spacing: tuple[float, ...] | None = parameter(
        None,
        "Resample that grid to this spacing, in its own units: one number, or one for each of "
        "Z, Y and X.",
        minimum=1e-9,
        maximum=1e9,
        advanced=True,
    )
    overlay: Literal["auto", "none", "first", "last"] = parameter(
        "auto", "The source that is shown in colour over the others; auto takes a PET or SPECT."
    )
    overlay_colours: Literal["hot", "rainbow", "green"] = parameter(
        "hot", "The colours of the overlay.", advanced=True
    )
    overlay_opacity: float = parameter(
        0.7, "How much of the anatomy the overlay hides.", minimum=0, maximum=1, advanced=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for spec in (*self.windows, self.ct_window):
            parse_window(spec)
        for name in self.colours:
            parse_colour(name)
        for word in self.placement:
            parse_placement(word)


def are_scans(images: Sequence[Image]) -> bool:
    """Say whether the sources are volumes of which any came from a medical file."""
    return any(source.metadata.scan and "Z" in source.axes for source in images)
