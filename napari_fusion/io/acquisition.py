"""What headers say of the objective, the light and the date, in each maker's words."""

import re
from collections.abc import Iterable
from datetime import datetime

from napari_fusion.core.image import Acquisition
from napari_fusion.io.units import positive

# The first match wins: a confocal microscope has a detector for transmitted light too.
_MODES = (
    ("transmitted", r"transmi[ts]|bright.?field|phase|\bdic\b|diContrast|dark.?field|\bt.?pmt"),
    (
        "confocal",
        r"confocal|laser.?scan|spinning|slit.?scan|multi.?photon|two.?photon|\bspim\b|"
        r"light.?sheet|structured|\bsim\b|\bsted\b|airy",
    ),
    ("fluorescence", r"fluorescen"),
)


def acquired(
    objective: object = None,
    magnification: object = None,
    aperture: object = None,
    excitations: Iterable[object] = (),
    emissions: Iterable[object] = (),
    date: object = None,
) -> Acquisition:
    """Return an acquisition from a header's values, any of which may be absent or nonsense."""
    name = " ".join(str(objective or "").split())
    power = re.search(r"(?i)(?<![\d.])(\d{1,3}(?:\.\d+)?) ?[x×](?: ?/? ?([01]\.\d+))?", name)
    return Acquisition(
        objective=name or None,
        magnification=positive(magnification) or positive(power and power[1]),
        numerical_aperture=positive(aperture) or positive(power and power[2]),
        excitations=_wavelengths(excitations),
        emissions=_wavelengths(emissions),
        date=iso_date(date),
    )


def _wavelengths(values: Iterable[object]) -> tuple[float | None, ...]:
    numbers = tuple(positive(str(value).removesuffix("nm")) for value in values)
    return numbers if any(numbers) else ()


def iso_date(value: object) -> str | None:
    try:
        return datetime.fromisoformat(str(value).strip(" '")).isoformat(timespec="seconds")
    except ValueError:
        return None


def mode_of(*words: object, emission: object = None) -> str | None:
    """Return a channel's mode, for `Metadata.channel_modes`, from what its header calls it."""
    text = " ".join(str(word) for word in words if word)
    known = (mode for mode, pattern in _MODES if re.search(pattern, text, re.IGNORECASE))
    return next(known, "fluorescence" if positive(emission) else None)


def well_in(label: object) -> str | None:
    """Return the well with which a position's label starts, as in "B6-Site_0"."""
    match = re.match(r"([A-Z]{1,2})/?(\d{1,3})(?![\dA-Za-z])", str(label))
    return match and f"{match[1]}{int(match[2]):02d}"
