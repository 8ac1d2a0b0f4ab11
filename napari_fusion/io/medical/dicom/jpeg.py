"""A decoder for pydicom of the JPEG that Pillow does not read: lossless, and of 12 bits."""

from contextlib import suppress
from functools import cache
from typing import Any

from pydicom import uid
from pydicom.pixels import get_decoder

LABEL = "napari-fusion"
# This name and `is_available` are what pydicom asks of a decoder's module.
DECODER_DEPENDENCIES = dict.fromkeys(
    (uid.JPEGExtended12Bit, uid.JPEGLossless, uid.JPEGLosslessSV1), ("imagecodecs",)
)


@cache
def register() -> None:
    """Add the decoder after those that are installed. Each process must do so."""
    for syntax in DECODER_DEPENDENCIES:
        with suppress(ValueError):  # Another thread was first.
            get_decoder(syntax).add_plugin(LABEL, (__name__, "decode"))


def is_available(syntax: str) -> bool:
    return syntax in DECODER_DEPENDENCIES


def decode(data: bytes, runner: Any) -> bytes:
    import imagecodecs

    if b"\xff\xd9" not in data[-16:]:  # The library would make up the rest.
        raise EOFError("the JPEG has no end")
    # The samples stay as they are: pydicom converts colours, by the header.
    space = "RGB" if runner.samples_per_pixel == 3 else None
    values = imagecodecs.jpeg8_decode(data, colorspace=space, outcolorspace=space)
    runner.set_option("planar_configuration", 0)
    return values.astype(f"<u{runner.bits_allocated // 8}").tobytes()
