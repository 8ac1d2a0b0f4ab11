"""The channels of formats that have one axis for sources, channels and colours alike."""

from itertools import product

from napari_fusion.core.image import Image

_SAMPLES = (("Red", "#ff0000"), ("Green", "#00ff00"), ("Blue", "#0000ff"), ("Alpha", "#ffffff"))

Channel = tuple[str, str | None]  # A name, perhaps empty, and a colour.


def folded_channels(image: Image, axes: str) -> list[Channel]:
    """Return a channel for each index along `axes`, of N, C and S, the last varying fastest."""
    along = [_along(image, axis) for axis in axes if axis in image.axes]
    return [
        (
            " ".join(name for name, _ in parts if name),
            next((colour for _, colour in reversed(parts) if colour), None),
        )
        for parts in product(*along)
    ]


def _along(image: Image, axis: str) -> list[Channel]:
    count = image.sizes[axis]
    if axis == "S" and count in (3, 4):
        return list(_SAMPLES[:count])
    if axis != "C":
        word = "Source" if axis == "N" else "Sample"
        return [(f"{word} {index}", None) for index in range(count)]
    names = (*image.channel_names, *[""] * count)[:count]
    colours = (*image.metadata.channel_colours, *[None] * count)[:count]
    return list(zip(names, colours, strict=True))


def position_name(image: Image, index: int) -> str:
    names = image.metadata.position_names
    if index < len(names):
        return names[index]
    return f"Position {index}" if "P" in image.axes else "Image"
