"""live.html: the newest volume and the latest activity, on a page that reloads itself."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path

import cv2
import numpy as np
import pandas as pd
from matplotlib import colormaps

from cender.core.results import Finding
from cender.core.types import Array, VoxelSize
from cender.report.markup import Html, join_html, tag
from cender.report.overlay import MARGIN, colour_ids
from cender.report.page import REPORT
from cender.report.projections import to_grey
from cender.report.sections import render_findings

WIDTH, MAX_HEIGHT = 1000, 560  # pixels
SHOWN_VOLUMES = 200
ACTIVITY_RANGE = (-0.2, 1.2)
EMPTY_GREY = 225
RELOAD_SECONDS = 1
STYLES = [Path(__file__).with_name("assets") / name for name in ("base.css", "layout.css")]


def _embed(rgb: Array, description: str, style: str = "") -> Html:
    png = cv2.imencode(".png", np.ascontiguousarray(rgb[..., ::-1]))[1].tobytes()
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return tag("img", src=source, alt=description, style=f"max-width: 100%; {style}")


def _draw_volume(projection: Array, voxel: VoxelSize, neurons: pd.DataFrame) -> Array:
    """OpenCV draws in a few milliseconds, where Matplotlib would hold up the next volume."""
    places, pixel = neurons[["x", "y"]].to_numpy(), np.array(voxel[:2])
    low, high = np.zeros(2), pixel * projection.shape[::-1]
    if len(places):
        low, high = places.min(axis=0) - MARGIN, places.max(axis=0) + MARGIN
    zoom = (np.array([WIDTH, MAX_HEIGHT]) / (high - low)).min()
    to_page = zoom * np.column_stack([np.diag(pixel), -low])
    grey = cv2.warpAffine(to_grey(projection), to_page, ((high - low) * zoom).astype(int).tolist())
    image, ids = cv2.cvtColor(grey, cv2.COLOR_GRAY2RGB), neurons["id"].to_numpy()
    dots, colours = ((places - low) * zoom).astype(int).tolist(), (255 * colour_ids(ids)).tolist()
    for id, (x, y), colour in zip(ids, dots, colours, strict=True):
        cv2.circle(image, (x, y), 2, colour, cv2.FILLED, cv2.LINE_AA)
        cv2.putText(
            image, str(id), (x + 3, y - 3), cv2.FONT_HERSHEY_PLAIN, 0.8, colour, 1, cv2.LINE_AA
        )
    return image


def _render_activity(tables: Mapping[int, pd.DataFrame], last: int) -> Html:
    times = [t for t in range(max(last + 1 - SHOWN_VOLUMES, 0), last + 1) if t in tables]
    shown = {t: (tables[t]["id"].to_numpy(), tables[t]["activity"].to_numpy()) for t in times}
    if not len(ids := np.unique(np.concatenate([ids for ids, _ in shown.values()]))):
        return Html()
    values = np.full((len(ids), last + 1 - times[0]), np.nan)
    for t, (found, activity) in shown.items():
        values[np.searchsorted(ids, found), t - times[0]] = activity
    low, high = ACTIVITY_RANGE
    image = colormaps["viridis"]((values - low) / (high - low), bytes=True)[..., :3]
    image[np.isnan(values)] = EMPTY_GREY
    caption = (
        f"Volumes {times[0]} to {last} from left to right, and ids {ids[0]} to {ids[-1]} from top "
        f"to bottom. Violet is {low:g}, yellow is {high:g}, and grey is empty."
    )
    size = f"width: {WIDTH}px; height: {max(2 * len(ids), 100)}px; image-rendering: pixelated"
    parts = tag("h2", "Activity"), tag("p", caption, class_="hint"), _embed(image, "Activity", size)
    return join_html(parts)


def _render_page(title: str, reload: str, *content: object) -> bytes:
    style = Html("".join(file.read_text("utf-8") for file in STYLES))
    head = Html(f'<meta charset="utf-8"><meta http-equiv="refresh" content="{reload}">')
    body = tag("body", tag("h1", title), *(tag("div", part) for part in content))
    page = tag("html", tag("head", head, tag("title", title), tag("style", style)), body, lang="en")
    return f"<!doctype html>{page}".encode()


def render_status(name: str, status: str) -> bytes:
    return _render_page(name, str(RELOAD_SECONDS), tag("p", status))


def render_live(
    name: str,
    status: str,
    findings: Sequence[Finding],
    projection: Array,
    voxel: VoxelSize,
    tables: Mapping[int, pd.DataFrame],
    t: int,
) -> bytes:
    """Return the page for volume `t`. `tables` has the neurons of each volume so far."""
    picture = _embed(_draw_volume(projection, voxel, tables[t]), f"Volume {t}")
    parts = tag("p", status), render_findings(findings), picture, _render_activity(tables, t)
    return _render_page(name, str(RELOAD_SECONDS), *parts)


def render_end(name: str) -> bytes:
    """Return a page that sends the browser on to the report."""
    return _render_page(name, f"0; url={REPORT}", tag("a", "Open the report.", href=REPORT))
