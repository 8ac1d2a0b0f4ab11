"""The colours in which channels are shown."""

import re

from napari_fusion.core.image import Image

GREY, BLUE, CYAN, GREEN = "#ffffff", "#0000ff", "#00ffff", "#00ff00"
YELLOW, RED, MAGENTA = "#ffff00", "#ff0000", "#ff00ff"

# The first match wins, so "far red" goes before "red".
_BY_NAME = (
    (GREY, r"bright.?field|phase|transm|t.?pmt|\b(bf|dic|ph|tl|td|esid|grey|gray|white)\b"),
    (MAGENTA, r"cy.?[57]|far.?red|draq|to.?pro|irfp|magenta|\bapc\b"),
    (BLUE, r"dapi|hoechst|bfp|blue"),
    (CYAN, r"cfp|cerulean|turquoise|cyan"),
    (YELLOW, r"yfp|venus|citrine|yellow"),
    (GREEN, r"gfp|fitc|fluorescein|\bfam\b|cy.?2|gcamp|green"),
    (RED, r"rfp|cherry|tomato|scarlet|mkate|tritc|rhodamine|cy.?3|(\b|ds|tx|texas)red\b|propidium"),
)
# The longest wavelength of each colour, in nm. Far red is shown as magenta, to tell it from red.
_BY_EMISSION = ((470, BLUE), (500, CYAN), (555, GREEN), (650, RED), (900, MAGENTA))
_BY_EXCITATION = ((425, BLUE), (460, CYAN), (505, GREEN), (525, YELLOW), (610, RED), (690, MAGENTA))
_SPARE = (GREEN, MAGENTA, CYAN, YELLOW, RED, BLUE)


def channel_colours(image: Image) -> tuple[str, ...]:
    """Return a colour as "#rrggbb" for each channel, or one for an image without channels.

    It is the file's own, or else follows from the channel's name or wavelengths. The rest get
    colours that are still free, and a lone channel without a colour of its own stays grey.
    """
    count, stated = image.sizes.get("C", 1), image.metadata.channel_colours
    colours: list[str | None] = list(stated) if len(stated) == count else [None] * count
    if count == 1:
        return (colours[0] or GREY,)
    if set(colours) == {GREY}:  # What writers put where the format demands a colour.
        colours = [None] * count
    for index in range(count):
        if colours[index] is None:
            usual = _usual_colour(image, index)
            colours[index] = usual if usual == GREY or usual not in colours else None
    free = [colour for colour in _SPARE if colour not in colours]
    spare = iter((free + list(_SPARE)) * count)
    return tuple(colour or next(spare) for colour in colours)


def _usual_colour(image: Image, index: int) -> str | None:
    known, one = image.metadata, slice(index, index + 1)
    name = "".join(image.channel_names[one]).lower().replace("_", " ")
    if known.channel_modes[one] == ("transmitted",):
        return GREY
    for colour, pattern in _BY_NAME:
        if re.search(pattern, name):
            return colour
    # A number in a name is that of a laser line or of a dye such as Alexa 488.
    named = [float(number) for number in re.findall(r"(?<!\d)[3-6]\d\d(?!\d)", name)]
    for wavelengths, table in (
        (known.acquisition.emissions[one], _BY_EMISSION),
        ((*known.acquisition.excitations[one], *named), _BY_EXCITATION),
    ):
        for wavelength in filter(None, wavelengths):
            return next((colour for limit, colour in table if wavelength < limit), None)
    return None
