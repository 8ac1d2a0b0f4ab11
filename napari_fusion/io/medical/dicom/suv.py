"""PET values as body-weight standardised uptake values, by QIBA's vendor-neutral rules."""

import math
from collections.abc import Sequence
from datetime import datetime, time, timedelta

from pydicom.dataset import Dataset
from pydicom.valuerep import DA, DT, TM

from napari_fusion.io.medical.dicom.values import number, words

_PHILIPS_TO_SUV, _PHILIPS_TO_BECQUERELS = 0x70531000, 0x70531009
_GE_SCAN_START = 0x0009100D
_DAY = 86400


def suv_factors(headers: Sequence[Dataset]) -> list[float] | None:
    """Return what turns each file's rescaled values into SUV, or `None` if that is unknown."""
    try:
        first = min(filter(None, (_moment(h, "Acquisition") for h in headers)), default=None)
        factors = [_factor(header, first) for header in headers]
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError):
        return None
    return factors if all(0 < factor < 1e30 for factor in factors) else None


def _factor(header: Dataset, first_bed: datetime | None) -> float:
    units = header.get("Units")
    if units == "GML" and header.get("SUVType") in (None, "", "BW"):
        return 1.0
    to_becquerels = float(units == "BQML")
    if units == "CNTS" and _is_made_by(header, "PHILIPS"):
        if to_suv := number(header, _PHILIPS_TO_SUV):
            return to_suv
        to_becquerels = number(header, _PHILIPS_TO_BECQUERELS) or 0.0
    correction = header.DecayCorrection
    needed = {"ATTN"} if correction == "NONE" else {"ATTN", "DECY"}
    if not needed <= set(words(header, "CorrectedImage") or needed):
        return 0.0
    drug = header.RadiopharmaceuticalInformationSequence[0]
    dose, weight = float(drug.RadionuclideTotalDose), float(header.PatientWeight)
    dose *= 1e6 if dose < 1e4 else 1  # Some scanners state megabecquerels, and some grams.
    grams = weight if weight >= 1000 else 1000 * weight
    # The values stand for the activity at the injection, the scan's start or their own time.
    if correction != "ADMIN":
        half_life = float(drug.RadionuclideHalfLife)
        if correction == "START":
            moment = _scan_start(header, first_bed, half_life)
        else:
            moment = _mean_moment(header, half_life) if correction == "NONE" else None
        dose *= 0.5 ** (_seconds_since_injection(header, moment) / half_life)
    return to_becquerels * grams / dose


def _scan_start(header: Dataset, first_bed: datetime | None, half_life: float) -> datetime | None:
    """Return the series' time, unless that is the time of some later processing."""
    series = _moment(header, "Series")
    if series and (first_bed is None or series <= first_bed):
        return series
    is_ge = _is_made_by(header, "GE")
    if is_ge and (stated := _full_moment(header, _GE_SCAN_START)):
        return stated.replace(tzinfo=None)
    offset = number(header, "FrameReferenceTime") or 0
    # GE counts to the start of a frame, and the others to its mean count rate.
    if offset > 0 and (is_ge or number(header, "ActualFrameDuration")):
        moment = _moment(header, "Acquisition") if is_ge else _mean_moment(header, half_life)
        return moment and moment - timedelta(milliseconds=offset)
    return first_bed


def _mean_moment(header: Dataset, half_life: float) -> datetime | None:
    """Return when the decaying count rate of a frame was at its mean."""
    moment, rate = _moment(header, "Acquisition"), math.log(2) / half_life
    decay = rate * (number(header, "ActualFrameDuration") or 0) / 1000
    seconds = math.log(decay / -math.expm1(-decay)) / rate if decay > 0 else 0
    return moment and moment + timedelta(seconds=seconds)


def _is_made_by(header: Dataset, maker: str) -> bool:
    return str(header.get("Manufacturer")).upper().startswith(maker)


def _moment(header: Dataset, prefix: str) -> datetime | None:
    if not header.get(f"{prefix}Time"):
        return None
    dates = (header.get(f"{name}Date") for name in (prefix, "Series", "Acquisition"))
    day = next(filter(None, dates), "20000101")
    return datetime.combine(DA(day), TM(header.get(f"{prefix}Time")))


def _full_moment(dataset: Dataset, keyword: str | int) -> datetime | None:
    """Return a date and time, unless it stops before the minutes, as the standard lets it."""
    text = "".join(words(dataset, keyword))
    return DT(text) if len(text) >= 12 and text[:12].isdecimal() else None


def _seconds_since_injection(header: Dataset, moment: datetime | None) -> float:
    if moment is None:
        raise ValueError("the scan has no time")
    drug = header.RadiopharmaceuticalInformationSequence[0]
    injection = _full_moment(drug, "RadiopharmaceuticalStartDateTime")
    clock: time | None = TM(drug.get("RadiopharmaceuticalStartTime") or "")
    if injection and injection.tzinfo and (zone := header.get("TimezoneOffsetFromUTC")):
        injection = injection.astimezone(datetime.strptime(zone, "%z").tzinfo)
    if injection and (clock is None or injection.hour or injection.minute):
        clock = injection.time()
    if clock is None:
        raise ValueError("the injection has no time")
    day = "".join(words(drug, "RadiopharmaceuticalStartDateTime"))[:8]
    if len(day) == 8 and day.isdecimal():
        date = injection.date() if injection else DA(day)
        seconds = (moment - datetime.combine(date, clock)).total_seconds()
        # Anonymisers shift some dates and not others; then only the times of day hold.
        if -3600 < seconds < 10 * float(drug.RadionuclideHalfLife):
            return seconds
    seconds = (moment - datetime.combine(moment.date(), clock)).total_seconds()
    # Midnight may lie between them, and a dynamic scan starts just before the injection.
    return (seconds + 3600) % _DAY - 3600
