"""The numbers and units in files' headers, however they are spelt."""

from collections.abc import Sequence

# The symbol that images carry, the OME-NGFF name, and the length in metres.
_LENGTHS = {
    "pm": ("picometer", 1e-12),
    "Å": ("angstrom", 1e-10),
    "nm": ("nanometer", 1e-9),
    "µm": ("micrometer", 1e-6),
    "mm": ("millimeter", 1e-3),
    "cm": ("centimeter", 1e-2),
    "in": ("inch", 0.0254),
    "m": ("meter", 1.0),
    "km": ("kilometer", 1e3),
    "ym": ("yoctometer", 1e-24),
    "zm": ("zeptometer", 1e-21),
    "am": ("attometer", 1e-18),
    "fm": ("femtometer", 1e-15),
    "dm": ("decimeter", 0.1),
    "hm": ("hectometer", 100.0),
    "Mm": ("megameter", 1e6),
    "ft": ("foot", 0.3048),
    "yd": ("yard", 0.9144),
    "mi": ("mile", 1609.344),
    # OME-XML has these, and OME-NGFF does not.
    "dam": ("", 10.0),
    "thou": ("", 0.0254e-3),
    "li": ("", 0.0254 / 12),
    "pt": ("", 0.0254 / 72),
}
_SYMBOLS = (
    {name: symbol for symbol, (name, _) in _LENGTHS.items() if name}
    | {name.replace("meter", "metre"): symbol for symbol, (name, _) in _LENGTHS.items() if name}
    | dict.fromkeys(["um", "µm", "μm", "micron", "\\u00b5m", "\\u03bcm", "âµm"], "µm")
    | dict.fromkeys(["å", "ångström", "\\u00c5", "\\u212b"], "Å")
    | {"inches": "in", "feet": "ft", "nm": "nm"}
)
_ABSURD = 1e50  # No measurement is so large, and sums and squares of it stay finite.
_NO_UNIT = {"", "pixel", "px", "reference frame", "dimensionless"}

_SECONDS = {"ns": 1e-9, "µs": 1e-6, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}
_SECONDS |= {"nanosecond": 1e-9, "microsecond": 1e-6, "millisecond": 1e-3, "msec": 1e-3}
_SECONDS |= {"second": 1.0, "sec": 1.0, "minute": 60.0, "hour": 3600.0, "hr": 3600.0}
_SECONDS |= {"d": 86400.0, "day": 86400.0}


def length_symbol(unit: object) -> str | None:
    """Return a length's usual symbol, `None` for pixels, and an unknown unit as it is."""
    text = "" if unit is None else str(unit).strip()
    word = text.lower().removesuffix("s")
    if word in _NO_UNIT:
        return None
    return _SYMBOLS.get(word) or _SYMBOLS.get(text.lower(), text)


def length_name(unit: str | None) -> str | None:
    """Return the OME-NGFF name of a length, if it has one."""
    symbol = length_symbol(unit)
    return (_LENGTHS[symbol][0] or None) if symbol in _LENGTHS else None


def metres(unit: str | None) -> float | None:
    symbol = length_symbol(unit)
    return _LENGTHS[symbol][1] if symbol in _LENGTHS else None


def factor_between(old: str | None, new: str | None) -> float | None:
    """Return what converts a length from one unit to another, if both are known."""
    before, after = metres(old), metres(new)
    return float(f"{before / after:.15g}") if before and after else None


def converted(value: object, old: str | None, new: str = "µm") -> float | None:
    """Return a header's length in another unit, or `None` if it or its unit is unknown."""
    number, factor = finite(value), factor_between(old, new)
    return None if number is None or factor is None else number * factor


def in_unit(length: float, unit: str | None, wanted: str | None) -> float:
    """Return a length in another unit, or as it is if either unit is unknown."""
    factor = factor_between(unit, wanted) or 1
    return length if factor == 1 else float(f"{length * factor:.12g}")


def seconds(value: object, unit: object = "s") -> float | None:
    """Return a duration in seconds, or `None` if it is not a usable one."""
    word = str(unit).lower()
    factor = _SECONDS.get(word) or _SECONDS.get(word.removesuffix("s"))
    number = positive(value)
    return number * factor if number and factor else None


def positive(value: object) -> float | None:
    """Return the size of a step that a header gives, or `None` if it is absent or nonsense."""
    return abs(finite(value) or 0) or None


def finite(value: object) -> float | None:
    """Return a header's number, which may have a decimal comma, or `None` if it is not one."""
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return (number if abs(number) > 1 / _ABSURD else 0.0) if abs(number) < _ABSURD else None


def all_finite(values: Sequence[object]) -> tuple[float, ...]:
    """Return a header's list of numbers; none if any of them is not one."""
    numbers = tuple(number for number in map(finite, values) if number is not None)
    return numbers if len(numbers) == len(values) else ()
