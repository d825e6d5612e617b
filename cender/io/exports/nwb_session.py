"""An NWB file's description of the session: only what the user or the recording says."""

import json
import logging
import math
from datetime import UTC, datetime
from typing import Any
from uuid import uuid4

from cender.core.extras import import_extra
from cender.core.types import Array
from cender.core.version import __version__
from cender.io.grid import Grid
from cender.io.labels.common import EXPORT_FORMAT
from cender.io.settings import NwbSettings

UNKNOWN_START = datetime(1970, 1, 1, tzinfo=UTC)  # NWB cannot leave it out
UNSTATED = "unknown"

log = logging.getLogger(__name__)


def load_pynwb() -> Any:
    return import_extra("pynwb", "nwb", "format=nwb")


def _start(given: datetime | None) -> datetime:
    if given is None:
        log.warning("nwb.start_time is not given, so the file has 1970-01-01 and a note.")
        return UNKNOWN_START
    if given.tzinfo is None:
        given = given.astimezone()
        log.warning("nwb.start_time has no time zone, and is taken as %s.", given.isoformat())
    return given


def _subject(settings: NwbSettings) -> Any:
    needed = settings.model_dump(include={"subject_id", "age", "sex"})
    if missing := [f"nwb.{key}" for key, value in needed.items() if value is None]:
        log.warning("Archives such as DANDI also need %s.", ", ".join(missing))
    return load_pynwb().file.Subject(**needed, species=settings.species, strain=settings.strain)


def new_session(grid: Grid, settings: NwbSettings) -> Any:
    facts = {"voxel_size_um": grid.voxel_size, "shape_tczyx": grid.shape, "rate": grid.rate}
    return load_pynwb().NWBFile(
        session_description=settings.description or "Neurons exported by cender",
        identifier=str(uuid4()),
        session_start_time=_start(settings.start_time),
        notes=None if settings.start_time else "session_start_time is unknown: a placeholder.",
        experimenter=settings.experimenter,
        institution=settings.institution,
        subject=_subject(settings),
        source_script=f"cender {__version__}",
        source_script_file_name="cender export",
        data_collection=json.dumps({"cender_format": EXPORT_FORMAT, **facts}),
    )


def add_imaging_volume(session: Any, voxel: Array, origin: Array, settings: NwbSettings) -> Any:
    channel = load_pynwb().ophys.OpticalChannel(
        name="OpticalChannel", description="Its wavelength is unknown.", emission_lambda=math.nan
    )
    return session.create_imaging_plane(
        name="CalciumImVol",
        description="The imaged volume.",
        optical_channel=channel,
        device=session.create_device(name="Microscope", description=UNSTATED),
        excitation_lambda=math.nan,
        indicator=settings.indicator or UNSTATED,
        location=UNSTATED,
        grid_spacing=voxel,
        grid_spacing_unit="micrometers",
        origin_coords=origin,
        origin_coords_unit="micrometers",
        reference_frame="x is the column, y the row and z the slice; origin_coords is the centre "
        "of voxel (0, 0, 0) in the coordinates of processing/cender/Neurons.",
    )
