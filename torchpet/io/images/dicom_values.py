"""From a DICOM frame's stored numbers to its values and their unit."""

from typing import Any

import numpy as np

from torchpet.errors import InputError
from torchpet.io.images.dicom_files import items, tag

_AIR = -1000  # HU
_UNITS = {
    **dict.fromkeys(("bqml", "bq/ml", "bq/cc"), "Bq/mL"),
    **dict.fromkeys(("kbq/ml", "kbq/cc"), "kBq/mL"),
    **dict.fromkeys(("gml", "g/ml"), "g/mL"),
    **dict.fromkeys(("cnts", "{counts}"), "counts"),
    **dict.fromkeys(("cps", "{counts}/s"), "counts/s"),
    **dict.fromkeys(("1cm", "/cm", "1/cm"), "1/cm"),
    **dict.fromkeys(("hu", "[hnsf'u]"), "HU"),
    **dict.fromkeys(("", "1", "us", "none", "propcnts", "propcps", "{propcounts}"), None),
}


def unit_called(code: str) -> str | None:
    """A unit's usual name, from DICOM's or UCUM's code for it."""
    return _UNITS.get(code.strip().lower(), code.strip())


def real_values(
    header: Any, frame: int, stored: np.ndarray
) -> tuple[np.ndarray, str | None, float]:
    """The values, their unit, and the step between those that can be stored."""
    from pydicom.pixels import apply_modality_lut

    padded = _padding(header, stored)
    mappings = items(header, frame, "RealWorldValueMapping")
    rescaled = [*items(header, frame, "PixelValueTransformation"), header]
    if mappings and not (header.get("Units") and "RescaleSlope" in header):
        values, unit, step = _mapped(mappings, stored, padded)
    else:
        kind = _UNITS.get(str(rescaled[0].get("RescaleType") or "").lower())
        unit = unit_called(str(header.get("Units") or "")) or kind
        if header.get("Modality") == "CT" and not rescaled[0].get("RescaleType"):
            unit = unit or "HU"  # the standard lets a CT leave it unsaid
        step = float(tag(header, frame, "PixelValueTransformation", "RescaleSlope", 1))
        intercept = tag(header, frame, "PixelValueTransformation", "RescaleIntercept", 0)
        if table := next((x for x in rescaled if x.get("ModalityLUTSequence")), None):
            values = apply_modality_lut(stored.astype(np.int64), table).astype(np.float64)
        elif not step and stored.any():
            raise InputError("its RescaleSlope is 0. Export it again.")
        else:
            values = step * stored.astype(np.float64) + intercept
    # Padding is air. A file can call itself a CT and yet hold a mu-map, whose air is 0.
    is_ct = unit == "HU" and values.min() <= _AIR / 2
    values[padded] = values.min(where=~padded, initial=_AIR if is_ct else 0)
    return values, unit, abs(step) if stored.dtype.kind in "iu" and step != 1 else 0.0


def _padding(header: Any, stored: np.ndarray) -> np.ndarray:
    for kind in ("", "Float", "DoubleFloat"):
        if (value := header.get(f"{kind}PixelPaddingValue")) is not None:
            limit = header.get(f"{kind}PixelPaddingRangeLimit")
            low, high = sorted((value, value if limit is None else limit))
            return (stored >= low) & (stored <= high)
    return np.zeros(stored.shape, bool)


def _mapped(
    mappings: list[Any], stored: np.ndarray, padded: np.ndarray
) -> tuple[np.ndarray, str | None, float]:
    """Each mapping covers a range of stored values. Of several units, Bq/mL is preferred."""
    codes = [(x.get("MeasurementUnitsCodeSequence") or [{}])[0].get("CodeValue") for x in mappings]
    units = [unit_called(str(code or "")) for code in codes]
    unit = "Bq/mL" if "Bq/mL" in units else units[0]
    values, done, step = np.zeros(stored.shape), np.zeros(stored.shape, bool), 0.0
    for mapping in (x for x, own in zip(mappings, units, strict=True) if own == unit):
        first, last = (
            mapping.get(name, mapping.get(f"DoubleFloat{name}", default))
            for name, default in (
                ("RealWorldValueFirstValueMapped", -np.inf),
                ("RealWorldValueLastValueMapped", np.inf),
            )
        )
        within = (stored >= first) & (stored <= last) & ~done
        own = stored[within].astype(np.float64)
        if (table := mapping.get("RealWorldValueLUTData")) is not None:
            values[within] = np.atleast_1d(table)[(own - first).astype(int)]
        elif (slope := mapping.get("RealWorldValueSlope")) is not None:
            values[within] = slope * own + (mapping.get("RealWorldValueIntercept") or 0)
            step = max(step, abs(slope))
        else:
            continue
        done |= within
    if (~done & ~padded & (stored != 0)).any():
        raise InputError(
            "its RealWorldValueMappingSequence does not cover all its stored values. "
            "Export it with RescaleSlope, or as NIfTI."
        )
    return values, unit, step
