"""Which parts of the sources are fused, and which of them together."""

from dataclasses import dataclass
from numbers import Integral
from typing import Literal

from napari_fusion.core.errors import FusionError
from napari_fusion.core.settings import Settings, parameter
from napari_fusion.prepare.scale import parse_length


@dataclass(frozen=True, kw_only=True)
class Layout(Settings):
    """Which parts of the sources are fused, and which of them together."""

    channels: Literal["separate", "joint", "sources"] = parameter(
        "separate",
        "Fuse each channel by itself, fuse all with one set of weights, or fuse one image's "
        "channels (or its colours) into a single one.",
    )
    reference_channel: str | None = parameter(
        None,
        "Fuse all channels with the weights of this one, by name or 0-based index, which keeps "
        "colocalisation true.",
    )
    channel_methods: tuple[str, ...] = parameter(
        (),
        "A method for each channel, such as focus,fluorescence. The run's own method keeps its "
        "parameters, and any other has its defaults.",
        advanced=True,
    )
    z_range: tuple[int, ...] | None = parameter(
        None, "Use only the planes from start up to, but not including, stop; 0-based.", minimum=0
    )
    pixel_size: str | None = parameter(
        None, "The width of a pixel, such as 0.25um, in place of the file's."
    )
    z_step: str | None = parameter(
        None, "The distance between planes, such as 2um, in place of the file's."
    )
    skip_frames: tuple[int, ...] = parameter(
        (),
        "Leave these frames out; 0-based, as in the input. The others keep their heights.",
        minimum=0,
        advanced=True,
    )
    frame_order: tuple[int, ...] = parameter(
        (),
        "Put these frames in this order, in the places that they had between them: 4,3 swaps two.",
        minimum=0,
        advanced=True,
    )
    region: tuple[int, ...] | None = parameter(
        None, "Fuse only this rectangle: top, left, bottom, right.", minimum=0, advanced=True
    )
    slice_axis: Literal["Z", "Y", "X"] | None = parameter(
        None, "Fuse volumes slice by slice along this axis, not in 3-D.", advanced=True
    )
    strengths: tuple[float, ...] = parameter(
        (), "A multiplier of each source's weights.", minimum=0, maximum=1e6, advanced=True
    )
    value_range: tuple[float, ...] | None = parameter(
        None,
        "Black and white, for methods that judge brightness. By default they come from the type, "
        "the metadata or the data.",
        advanced=True,
    )
    stitch: bool = parameter(False, "Join the positions, or each well's fields, into one mosaic.")
    field_grid: tuple[int, ...] | None = parameter(
        None,
        "For a mosaic whose fields have no recorded places: its rows, columns.",
        minimum=1,
        advanced=True,
    )
    field_order: Literal["rows", "snake-rows", "columns", "snake-columns"] = parameter(
        "rows", "The order in which the fields of field_grid were taken.", advanced=True
    )
    field_overlap: float | None = parameter(
        None,
        "By how many percent the fields of a grid overlap. By default it is measured.",
        minimum=0,
        maximum=90,
        advanced=True,
    )
    refine_positions: bool = parameter(
        True, "Correct the places of a mosaic's fields from their overlaps.", advanced=True
    )
    correct_shading: bool = parameter(
        True,
        "Estimate a mosaic's uneven lighting and remove it, unless a flat field is given.",
        advanced=True,
    )
    match_gains: bool = parameter(
        True, "Give a mosaic's fields the same brightness where they overlap.", advanced=True
    )

    def __post_init__(self) -> None:
        if isinstance(self.reference_channel, Integral):
            object.__setattr__(self, "reference_channel", str(self.reference_channel))
        super().__post_init__()
        forms = {
            "z_range": ("start", "stop"),
            "region": ("top", "left", "bottom", "right"),
            "value_range": ("black", "white"),
        }
        for name, words in forms.items():
            limits, half = getattr(self, name), len(words) // 2
            if limits is not None and (
                len(limits) != len(words) or any(limits[i] >= limits[i + half] for i in range(half))
            ):
                raise FusionError(
                    f"{name} must be {', '.join(words)}, each end above its start, not {limits}."
                )
        for name in ("pixel_size", "z_step"):
            if (text := getattr(self, name)) is not None:
                parse_length(text, name)
        if len(set(self.frame_order)) < len(self.frame_order):
            raise FusionError(f"frame_order must name each frame once, not {self.frame_order}.")
        if self.reference_channel is not None and self.channels == "sources":
            raise FusionError("Channels that are fused into one have no reference; leave it out.")
        if self.field_grid is not None and len(self.field_grid) != 2:
            raise FusionError(f"field_grid must be rows, columns, not {self.field_grid}.")
        if self.channel_methods and not self.keeps_channels_apart:
            raise FusionError(
                "Channels that share their weights share a method; leave channel_methods out."
            )

    @property
    def picks_frames(self) -> bool:
        return bool(self.skip_frames or self.frame_order)

    @property
    def keeps_channels_apart(self) -> bool:
        return self.channels == "separate" and self.reference_channel is None
