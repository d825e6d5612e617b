"""Units of length and time, as they appear in files' metadata and in tables' headings."""

import math
import re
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
    **dict.fromkeys(["us", "µs", "μs", "microsecond"], 1e-6),
    **dict.fromkeys(["ns", "nanosecond"], 1e-9),
    **{"min": 60.0, "minute": 60.0, "h": 3600.0, "hour": 3600.0},
}
HEADING_UNITS = {
    **dict.fromkeys(["um", "µm", "μm", "micron", "microns", "micrometer", "micrometre"], "um"),
    **dict.fromkeys(["micrometers", "micrometres"], "um"),
    **dict.fromkeys(["px", "pix", "pixel", "pixels", "vox", "voxel", "voxels"], "voxels"),
    **dict.fromkeys(["slice", "slices", "frame", "frames", "index"], "voxels"),
    "nm": "nm",
    "mm": "mm",
}
ALIASES = {  # other programs' headings for t, x, y and z
    **{
        form.format(axis): axis
        for axis in "xyz"
        for word in ("position", "pos", "centroid", "center", "centre")
        for form in (f"{word}_{{}}", f"{{}}_{word}")
    },
    **dict.fromkeys(["frame", "t_idx", "timepoint", "time_point"], "t"),
    "slice": "z",
}
NUMBERED_AXIS = re.compile(r"(?:axis|centroid)-(\d)")
_WITH_UNIT = re.compile(
    rf"(.+?)(?:[\s_/]*[(\[]|[\s_/]+|(?=[uµμ]m|micron))({'|'.join(HEADING_UNITS)})[)\]]?"
)


def to_text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _scale(value: Any, unit: Any, scales: dict[str, float]) -> float:
    name = to_text(unit).strip().lower().replace("metre", "meter")
    scale = scales.get(name) or scales.get(name.removesuffix("s") if len(name) > 3 else name)
    try:
        return float(str(value)) * (scale or math.nan)
    except ValueError:
        return math.nan


def _convert(value: Any, unit: Any, scales: dict[str, float]) -> float | None:
    scaled = abs(_scale(value, unit, scales))
    return scaled if 0 < scaled < math.inf else None


def to_um(length: Any, unit: Any) -> float | None:
    """Return µm, or None for an unknown unit. Rounding hides the errors of single precision."""
    scaled = _convert(length, unit, MICROMETRES_PER)
    return scaled and round(scaled, 6)


def to_seconds(time: Any, unit: Any) -> float:
    """Return NaN for an unknown time or unit."""
    return _scale(time, unit, SECONDS_PER)


def to_rate(interval: Any, unit: Any) -> float | None:
    seconds = _convert(interval, unit, SECONDS_PER)
    return seconds and round(1 / seconds, 6)


def parse_heading(heading: object) -> tuple[str, str | None]:
    """Split a heading into name and unit: `Position X (px)` gives ("position_x", "voxels")."""
    plain = str(heading).strip().lstrip("#\ufeff ").strip('"').strip().lower()
    stated = _WITH_UNIT.fullmatch(plain)
    name, unit = (stated[1], HEADING_UNITS[stated[2]]) if stated else (plain, None)
    return re.sub(r"[\s.]+", "_", name), unit


def is_coordinate(heading: object) -> bool:
    """Whether the heading is another program's name for t, x, y or z."""
    name = parse_heading(heading)[0]
    return name in ALIASES or bool(NUMBERED_AXIS.fullmatch(name))
