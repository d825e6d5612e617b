"""An animal's velocity, curvature and behavioural state, from its centrelines or from its path.

Positions are complex numbers, x + iy. An unknown measure is NaN, and an unknown state is empty.
"""

import numpy as np
import pandas as pd
from scipy.ndimage import gaussian_filter1d

from cender.core.types import Array
from cender.geometry.curves import arc_lengths, resample_evenly
from cender.posture.settings import EthogramSettings

FORWARD, REVERSE, TURN, PAUSE = STATES = ("forward", "reverse", "turn", "pause")
SEGMENTS, TIP_SEGMENTS, HEAD_SEGMENTS = 40, 5, 8  # the tips wave about by themselves
SMOOTHING_SECONDS = 0.15
MIN_BOUT_SECONDS = 0.4
# Longer steps are gaps. In more time than the first, a bend travels too far to be followed.
MAX_FRAME_STEP, MAX_LOG_STEP = 0.6, 2.0  # seconds
MAX_STALE_SECONDS = 0.6  # for which a log may repeat a position, although the stage moves
MIN_BENDING = 0.5  # radians per body length; a straighter body shows too little of its travel
TURN_REACH = 0.5  # of the body's length, from nose to tail, below which the animal is turning
# For a path: it turns if its heading changes by this many radians within that many seconds.
TURN_ANGLE, TURN_SECONDS = 2.0, 3.0
CORRECTION_SECONDS = 0.8  # twice the longest correction of a stage
FLIP_COST, BACKING_COST = 0.3, 0.3  # of a change of direction, and of each second of backing
BEND_COST = 3.0  # of the body's axis turning right round while the animal hardly moves


def _smooth(values: Array, seconds: Array, width: float) -> Array:
    """Average over about `width` seconds, with any spacing of the samples, and skip the gaps."""
    times, present = pd.to_timedelta(seconds, "s"), pd.Series(np.isfinite(values))
    series = pd.Series(values, times)
    for _ in range(2):  # two passes of a box are nearly a Gaussian
        series = series.rolling(pd.Timedelta(2.5 * width, "s"), center=True, closed="both").mean()
    return np.where(present, series, np.nan)


def _merge_short_bouts(states: Array, seconds: Array) -> Array:
    """Give a bout that is too brief to be real to its neighbours, the briefest first."""
    starts = np.flatnonzero(np.r_[True, states[1:] != states[:-1]])
    edges, states = np.append(starts, len(states)), states.copy()
    lengths = np.diff(np.append(seconds, 2 * seconds[-1] - seconds[-2])[edges])
    for bout in np.argsort(lengths, kind="stable")[: (lengths < MIN_BOUT_SECONDS).sum()]:
        first, last = edges[bout], edges[bout + 1]
        own, before, after = states[first], states[:first][-1:], states[last:][:1]
        others = [state for state in (*before, *after) if state]
        if own and others and own not in others:  # else it has become part of a longer bout
            states[first:last] = others[0]
    return states


def _choose_states(
    velocity: Array, turning: Array, seconds: Array, settings: EthogramSettings
) -> Array:
    backing, creeping = velocity < -settings.pause_speed, np.abs(velocity) <= settings.pause_speed
    states = np.select(
        [np.isnan(velocity), backing, turning, creeping], ["", REVERSE, TURN, PAUSE], FORWARD
    )
    return _merge_short_bouts(states.astype(object), seconds)


def _measure_travel(angles: Array, seconds: Array) -> Array:
    """Return how fast the bends travel tailwards, in body lengths per second.

    A crawling body follows its own track, so this is its speed, wherever the camera goes.
    """
    body, steps = angles[:, TIP_SEGMENTS:-TIP_SEGMENTS], np.diff(seconds)
    slopes = SEGMENTS * np.gradient(body[1:] + body[:-1], axis=1) / 2
    changes = np.diff(body, axis=0) / steps[:, None]
    # Without their means, neither a turn of the whole body nor a jump by 2π counts.
    slopes, changes = (values - values.mean(axis=1, keepdims=True) for values in (slopes, changes))
    speeds = -(changes * slopes).mean(axis=1) / np.maximum(slopes.var(axis=1), MIN_BENDING**2)
    speeds[steps > MAX_FRAME_STEP] = np.nan
    around = pd.DataFrame({"before": np.r_[np.nan, speeds], "after": np.r_[speeds, np.nan]})
    # The median passes over a frame whose centreline is wrong.
    steady = around.mean(axis=1).set_axis(pd.to_timedelta(seconds, "s"))
    median = steady.rolling(
        pd.Timedelta(MIN_BOUT_SECONDS, "s"), center=True, closed="both"
    ).median()
    return np.where(steady.notna(), median, np.nan)


def describe_centrelines(lines: Array, seconds: Array, settings: EthogramSettings) -> pd.DataFrame:
    """Return a row for each of (T, N) centrelines that start at the nose, in any unit of length."""
    even = np.array([resample_evenly(line, line, SEGMENTS + 1) for line in lines])
    angles = gaussian_filter1d(np.unwrap(np.angle(np.diff(even))), 1, axis=1, mode="nearest")
    travel = _smooth(_measure_travel(angles, seconds), seconds, SMOOTHING_SECONDS)
    reach = np.abs(even[:, -1] - even[:, 0]) / [arc_lengths(line)[-1] for line in even]
    table = pd.DataFrame({"velocity": settings.body_length * travel})
    table["curvature"] = np.abs(np.diff(angles)).sum(axis=1)
    table["head_bend"] = angles[:, HEAD_SEGMENTS] - angles[:, 0]
    velocity = table["velocity"].to_numpy()
    return table.assign(state=_choose_states(velocity, reach < TURN_REACH, seconds, settings))


def _find_directions(headings: Array, seconds: Array) -> Array:
    """Return 1 or -1 for each heading of a moving animal: whether the head leads or trails.

    The body's axis turns smoothly, so a cusp in the path is a change of direction. Of the
    sequences that explain the cusps, Viterbi's method takes the one with the least backing.
    """
    turned = np.abs(np.angle(headings[1:] / headings[:-1])) / np.pi
    keep, flip = BEND_COST * turned**2, FLIP_COST + BEND_COST * (1 - turned) ** 2
    backing = BACKING_COST * np.minimum(np.diff(seconds), 1)
    costs, flips = np.zeros(2), np.zeros((len(turned), 2), bool)
    for step in range(len(turned)):
        stay, change = costs + keep[step], costs[::-1] + flip[step]
        flips[step], costs = change < stay, np.minimum(stay, change) + np.array([0, backing[step]])
    backs = [int(costs.argmin())]
    for flipped in flips[::-1]:
        backs.append(backs[-1] ^ int(flipped[backs[-1]]))
    return 1 - 2 * np.array(backs[::-1])


def _measure_motion(places: Array, seconds: Array) -> Array:
    """Return a stage's velocity along one axis."""
    # A log that is written more often than the position changes repeats it, which is no standstill.
    changes = np.flatnonzero(np.diff(places, prepend=np.nan) != 0)
    repeats = np.diff(changes, append=len(places))
    is_still = np.diff(seconds[changes], append=seconds[-1]) > MAX_STALE_SECONDS
    is_fresh = np.repeat(is_still, repeats) | np.isin(np.arange(len(places)), changes)
    places, steps = np.interp(seconds, seconds[is_fresh], places[is_fresh]), np.diff(seconds)
    moves = np.where(steps > MAX_LOG_STEP, np.nan, np.diff(places) / steps)
    series = pd.Series(np.r_[moves[0], moves], pd.to_timedelta(seconds, "s"))
    # The median passes over a stage's sudden corrections, if they are rare.
    median = series.rolling(pd.Timedelta(CORRECTION_SECONDS, "s"), center=True).median()
    return _smooth(median.where(series.notna()).to_numpy(), seconds, SMOOTHING_SECONDS)


def describe_path(path: Array, seconds: Array, settings: EthogramSettings) -> pd.DataFrame:
    """Return a row for each of (T,) positions in µm, such as those of a stage that follows it."""
    motion = _measure_motion(path.real, seconds) + 1j * _measure_motion(path.imag, seconds)
    speed = np.abs(motion)
    fast = np.flatnonzero(speed > max(settings.pause_speed, 0.4 * np.nanmedian(speed)))
    if len(fast) < 2:
        velocity, curvature, turning = speed, speed * np.nan, np.zeros(len(speed), bool)
    else:
        axis = motion[fast] * _find_directions(motion[fast], seconds[fast])
        heading = np.interp(seconds, seconds[fast], np.unwrap(np.angle(axis)))
        velocity = (motion * np.exp(-1j * heading)).real
        before, after = (
            np.interp(seconds + s * TURN_SECONDS / 2, seconds, heading) for s in (-1, 1)
        )
        travelled = np.maximum(TURN_SECONDS * speed, settings.body_length / 10)
        curvature = np.abs(after - before) * settings.body_length / travelled
        turning = np.abs(after - before) > TURN_ANGLE
    states = _choose_states(velocity, turning, seconds, settings)
    return pd.DataFrame({"velocity": velocity, "curvature": curvature, "state": states})
