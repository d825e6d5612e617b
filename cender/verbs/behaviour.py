"""cender behaviour"""

import logging
from typing import Any

import numpy as np
import pandas as pd

from cender.config import Config
from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.core.types import Array
from cender.io.behaviour import BEHAVIOUR, FRAME, open_timed_table, read_stage_log
from cender.io.centrelines import Table, read_centrelines, read_frames, read_times
from cender.io.manifests import MAP, read_manifest
from cender.io.tables import DECIMALS, write_table
from cender.pipeline.unbend import centreline_files
from cender.posture.clocks import Clock
from cender.posture.ethogram import (
    MAX_FRAME_STEP,
    MAX_LOG_STEP,
    PAUSE,
    describe_centrelines,
    describe_path,
)
from cender.report.behaviour import draw_ethogram
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job

PICTURE = "ethogram.png"
MAX_PAUSED_SHARE = 0.95

log = logging.getLogger(__name__)


def _time_frames(count: int, files: dict[str, Table], times: Table | None, config: Config) -> Array:
    if times is not None:
        return read_times(times, count)[:, 0]
    if config.rate:
        return np.arange(count) / config.rate
    stated = read_frames(as_path(files["frames"]))[0] if "frames" in files else np.empty(0)
    if len(stated) < count or np.isnan(stated).any():
        raise CenderError(
            "The centrelines do not say when each frame was taken; give rate= in frames per "
            "second, or frame_times=."
        )
    return stated


def _load_clock(map: PathLike | None, delay: float) -> Clock:
    if map is None:
        return Clock(delay)
    if delay:
        raise CenderError("Give map= or ethogram.delay=, not both.")
    if not (file := as_path(map) / MAP).is_file():
        raise CenderError(f"{map} has no {MAP}; give the folder that `cender unbend` wrote.")
    return Clock(**read_manifest(file)["clock"])


def _require_quick_frames(seconds: Array, longest: float) -> None:
    if (step := np.median(np.diff(seconds))) > longest:
        raise CenderError(
            f"The frames are {step:g} s apart, which is too long to follow the animal. Check that "
            "the times are in seconds, and any rate= in frames per second."
        )
    if step > longest / 2:
        log.warning("With frames %.2g s apart, a fast animal's velocity is inexact.", step)


def _describe(files: dict[str, Table], times: Table | None, config: Config) -> pd.DataFrame:
    source = files["centrelines"]
    sheet = open_timed_table(source, ("t", "point", "x", "y"), "t,point,x,y or seconds,x,y")
    if "point" not in sheet:
        seconds, path = read_stage_log(sheet)
        _require_quick_frames(seconds, MAX_LOG_STEP)
        described = describe_path(path, seconds, config.ethogram)
        return pd.concat([pd.DataFrame({"seconds": seconds}), described], axis=1)
    frames, lines = read_centrelines(source)
    seconds = _time_frames(frames[-1] + 1, files, times, config)
    _require_quick_frames(seconds[frames], MAX_FRAME_STEP)
    described = describe_centrelines(lines, seconds[frames], config.ethogram).set_axis(frames)
    return pd.DataFrame({FRAME: range(len(seconds)), "seconds": seconds}).join(described)


@configurable
def behaviour(
    input: Table,
    *,
    out: PathLike | None = None,
    frame_times: Table | None = None,
    map: PathLike | None = None,
    **settings: Any,
) -> pd.DataFrame:
    """Derive velocity, curvature and an ethogram from centrelines or from a stage log.

    Args:
        input: A folder from `centreline`, a table of t, point, x, y, or a log of seconds, x, y.
        out: The folder to write. Without it, nothing is saved.
        frame_times: A table of t, seconds for the centrelines' frames.
        map: A folder from `unbend`, whose clock puts the times on the recording's.
        **settings: Any that `cender behaviour --help` lists, such as `rate=15`.

    Returns:
        A row for each frame, with its seconds, velocity, curvature and state.

    Examples:
        >>> table = cender.behaviour("posture", out="behaviour")
    """
    with start_job("behaviour", settings) as job:
        config, files = job.config, centreline_files(input)
        clock = _load_clock(map, config.ethogram.delay)
        sources = {"input": files["centrelines"], "frames": files.get("frames")}
        sources |= {"frame_times": frame_times}
        output = job.optional_output(out, (BEHAVIOUR, PICTURE), sources, clock=clock._asdict())
        table = _describe(files, frame_times, config)
        seconds = clock(table["seconds"].to_numpy()).round(6)
        table = (table.round(DECIMALS)).assign(
            seconds=seconds, state=table["state"].replace("", np.nan)
        )
        if (table["state"].dropna() == PAUSE).mean() > MAX_PAUSED_SHARE:
            log.warning(
                "The animal hardly moves. If it should, check the times, and that a stage log is "
                "in µm or has headings like `x (mm)`."
            )
        if output:
            output.record_paths(map=map)
            with output.writing() as folder:
                write_table(table, folder / BEHAVIOUR)
                (folder / PICTURE).write_bytes(draw_ethogram(table))
        return table
