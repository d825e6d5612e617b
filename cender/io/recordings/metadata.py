"""Tidying what a file says of its volumes' times and its channels' names."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from cender.core.types import Array
from cender.io.axes import Image
from cender.io.units import to_rate, to_text

MAX_STEPS_SAMPLED = 9
MAX_SHARE_OUT_OF_ORDER = 0.1


def clean_times(seconds: Iterable[float] | Array) -> Array | None:
    """Return rising times, with NaN for a stray one, or None if they cannot be a clock's.

    Writers put zeros, or whole seconds, where they know no better.
    """
    times = np.array(list(seconds), float)
    times[np.isinf(times)] = np.nan
    known = np.isfinite(times).sum()
    stray = np.flatnonzero(times[1:] <= np.fmax.accumulate(times)[:-1]) + 1
    if known < min(len(times), 2) or not known or len(stray) > MAX_SHARE_OUT_OF_ORDER * known:
        return None
    times[stray] = np.nan
    return times


def median_step(times: Array) -> float | None:
    known = np.flatnonzero(np.isfinite(times))
    steps = np.diff(times[known]) / np.diff(known)
    return round(float(np.median(steps)), 6) if len(steps) else None


def with_times(image: Image, seconds: Iterable[float] | Array) -> Image:
    """Add the file's own times. Their rate replaces a planned one."""
    if (times := clean_times(seconds)) is None:
        return image
    rate = to_rate(median_step(times), "s") or image.rate
    return replace(image, rate=rate, read_times=times.copy)


def with_lazy_times(image: Image, volumes: int, read_time: Callable[[int], float]) -> Image:
    """Like `with_times`, where each time is slow to read. The rate is that of a few steps."""
    starts = np.linspace(0, volumes - 2, min(volumes - 1, MAX_STEPS_SAMPLED)).astype(int).tolist()
    sampled = {t: read_time(t) for t in sorted({*starts, *(t + 1 for t in starts)})}
    steps = [step for t in starts if np.isfinite(step := sampled[t + 1] - sampled[t])]
    usable = steps and clean_times(sampled.values()) is not None
    return replace(
        image,
        rate=to_rate(round(float(np.median(steps)), 6), "s") if usable else image.rate,
        read_times=lambda: clean_times(map(read_time, range(volumes))),
    )


def join_times(parts: Sequence[Array | None], lengths: Sequence[int]) -> Array | None:
    """Join successive parts' times. One whose clock restarts begins a step after the one before."""
    pieces = [
        np.full(length, np.nan) if times is None or len(times) != length else times
        for times, length in zip(parts, lengths, strict=True)
    ]
    steps = [step for piece in pieces if (step := median_step(piece))]
    joined, shift = np.empty(0), 0.0
    for piece in pieces:
        before, own = np.flatnonzero(np.isfinite(joined)), np.flatnonzero(np.isfinite(piece))
        if steps and len(before) and len(own):
            last, between = joined[before[-1]], len(joined) - before[-1] + own[0]
            if piece[own[0]] + shift <= last:
                shift = last + between * np.median(steps) - piece[own[0]]
        joined = np.concatenate([joined, piece + shift])
    return clean_times(joined)


def describe_channel(name: object, dye: object) -> str:
    """Keep both, since either may be the one that tells the channels apart."""
    name, dye = (to_text(text or "").strip() for text in (name, dye))
    if dye.lower() in name.lower():
        return name
    return f"{name} ({dye})" if name else dye


def clean_names(names: Iterable[object], channels: int) -> tuple[str, ...]:
    """Return a name for each channel, or none if the file names none or another number of them."""
    texts = [" ".join(to_text(name or "").split()) for name in names]
    if len(texts) != channels or not any(texts):
        return ()
    return tuple(text or f"channel {number}" for number, text in enumerate(texts))
