"""PET values as body-weight standardised uptake values, where the headers allow."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from pydicom.dataset import Dataset
from pydicom.valuerep import DA, DT, TM

from napari_fusion.io.medical.dicom.frames import number, words

_PHILIPS_FACTOR = (0x7053, 0x1000)
_DAY = 86400


def suv_factors(headers: Sequence[Dataset]) -> list[float] | None:
    """Return what turns each file's rescaled values into SUV, or `None` if that is unknown."""
    try:
        start = _scan_start(headers)
        factors = [_factor(header, start) for header in headers]
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError):
        return None
    return factors if all(0 < factor < 1e30 for factor in factors) else None


def _factor(header: Dataset, start: datetime | None) -> float:
    units = header.get("Units")
    if units == "GML" and header.get("SUVType") in (None, "", "BW"):
        return 1.0
    if units == "CNTS" and "philips" in str(header.get("Manufacturer")).lower():
        return float(header[_PHILIPS_FACTOR].value)
    if units != "BQML" or "ATTN" not in (words(header, "CorrectedImage") or ["ATTN"]):
        return 0.0
    drug = header.RadiopharmaceuticalInformationSequence[0]
    dose = float(drug.RadionuclideTotalDose)
    dose *= 1e6 if dose < 1e4 else 1  # Some scanners state megabecquerels.
    # The values stand for the activity at the injection, the scan's start or their own time.
    correction = header.DecayCorrection
    if correction != "ADMIN":
        moment = start if correction == "START" else _middle_of_frame(header)
        dose *= 0.5 ** (_seconds_since_injection(drug, moment) / float(drug.RadionuclideHalfLife))
    return 1000 * float(header.PatientWeight) / dose


def _scan_start(headers: Sequence[Dataset]) -> datetime | None:
    """A series that was processed later has that time as its own, so the earliest counts."""
    moments = [_moment(headers[0], "Series"), *(_moment(h, "Acquisition") for h in headers)]
    return min(filter(None, moments), default=None)


def _middle_of_frame(header: Dataset) -> datetime | None:
    moment = _moment(header, "Acquisition")
    duration = timedelta(milliseconds=number(header, "ActualFrameDuration") or 0)
    return moment and moment + duration / 2


def _moment(header: Dataset, prefix: str) -> datetime | None:
    if not header.get(f"{prefix}Time"):
        return None
    day = header.get(f"{prefix}Date") or header.get("SeriesDate") or "20000101"
    return datetime.combine(DA(day), TM(header.get(f"{prefix}Time")))


def _seconds_since_injection(drug: Dataset, moment: datetime | None) -> float:
    if moment is None:
        raise ValueError("the scan has no time")
    if stated := drug.get("RadiopharmaceuticalStartDateTime"):
        injection = DT(stated).replace(tzinfo=None)
        seconds = (moment - injection).total_seconds()
        # Anonymisers shift some dates and not others; then only the times of day hold.
        if -3600 < seconds < 10 * float(drug.RadionuclideHalfLife):
            return seconds
        clock = injection.time()
    else:
        clock = TM(drug.RadiopharmaceuticalStartTime)
    seconds = (moment - datetime.combine(moment.date(), clock)).total_seconds()
    # Midnight may lie between them, and a dynamic scan starts just before the injection.
    return (seconds + 3600) % _DAY - 3600
