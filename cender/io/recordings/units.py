"""Lengths and times in the units that files state. A unit that is unknown gives None."""

import math
from typing import Any

MICROMETRES_PER = {
    **dict.fromkeys(["um", "µm", "μm", "\\u00b5m", "\\u03bcm", "micron", "micrometer"], 1.0),
    **dict.fromkeys(["å", "\\u00c5", "angstrom"], 1e-4),
    **{"pm": 1e-6, "picometer": 1e-6, "nm": 1e-3, "nanometer": 1e-3, "mm": 1e3, "millimeter": 1e3},
    **{"cm": 1e4, "centimeter": 1e4, "m": 1e6, "meter": 1e6, "in": 25400.0, "inch": 25400.0},
}
SECONDS_PER = {
    **dict.fromkeys(["s", "sec", "second"], 1.0),
    **dict.fromkeys(["ms", "msec", "millisecond"], 1e-3),
    **dict.fromkeys(["us", "µs", "microsecond"], 1e-6),
    **{"min": 60.0, "minute": 60.0, "h": 3600.0, "hour": 3600.0},
}


def text_of(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _scaled(value: Any, unit: Any, scales: dict[str, float]) -> float | None:
    name = text_of(unit).strip().lower().replace("metre", "meter")
    scale = scales.get(name) or scales.get(name.removesuffix("s") if len(name) > 3 else name)
    try:
        scaled = abs(float(str(value))) * (scale or 0)
    except ValueError:
        return None
    return scaled if 0 < scaled < math.inf else None


def micrometres(length: Any, unit: Any) -> float | None:
    """Rounded, so that neither the unit nor single precision changes a result."""
    scaled = _scaled(length, unit, MICROMETRES_PER)
    return scaled and round(scaled, 6)


def per_second(interval: Any, unit: Any) -> float | None:
    seconds = _scaled(interval, unit, SECONDS_PER)
    return seconds and round(1 / seconds, 6)
