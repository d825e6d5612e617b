"""What a table's headings say: the quantity, and its unit."""

import re

UNITS = {
    **dict.fromkeys(["um", "µm", "μm", "micron", "microns", "micrometer", "micrometre"], "um"),
    **dict.fromkeys(["micrometers", "micrometres"], "um"),
    **dict.fromkeys(["px", "pix", "pixel", "pixels", "vox", "voxel", "voxels"], "voxels"),
    **dict.fromkeys(["slice", "slices", "frame", "frames", "index"], "voxels"),
    "nm": "nm",
    "mm": "mm",
}
OTHER_NAMES = {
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
    rf"(.+?)(?:[\s_/]*[(\[]|[\s_/]+|(?=[uµμ]m|micron))({'|'.join(UNITS)})[)\]]?"
)


def name_and_unit(heading: object) -> tuple[str, str | None]:
    """("position_x", "voxels") for `Position X (px)`."""
    plain = str(heading).strip().lstrip("#\ufeff ").strip('"').strip().lower()
    stated = _WITH_UNIT.fullmatch(plain)
    name, unit = (stated[1], UNITS[stated[2]]) if stated else (plain, None)
    return re.sub(r"[\s.]+", "_", name), unit


def is_coordinate(heading: object) -> bool:
    """Whether it is another program's name for t, x, y or z."""
    name = name_and_unit(heading)[0]
    return name in OTHER_NAMES or bool(NUMBERED_AXIS.fullmatch(name))
