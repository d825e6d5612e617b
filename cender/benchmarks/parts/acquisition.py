"""The check of the acquisition: faults that it catches, false alarms, and its share of a run."""

import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cender.benchmarks.bench import Bench
from cender.benchmarks.datasets import SMALL_SCENE
from cender.benchmarks.part import Column, Part, Rows, count, number, percent
from cender.benchmarks.real_head.recording import FILE
from cender.config import load_config
from cender.core.progress import progress
from cender.core.results import Results
from cender.core.types import Array, Recording, VoxelSize
from cender.inputs.recording import SlipError, open_recording
from cender.io.recordings.slices import PartialVolumeError
from cender.io.tables import XYZ
from cender.simulation.faults import FAULTS, FaultyRecording
from cender.simulation.randomization import sample_recording
from cender.traces.artefacts import describe_slices, find_missing_pixels
from cender.traces.blobs import PATCH_RADII
from cender.traces.calibration import Calibration
from cender.traces.patches import Patches
from cender.traces.tables import flag_bad_slices, list_samples
from cender.tracking.consistency import doubt_inconsistent
from cender.verbs.info import info
from cender.verbs.run import run
from cender.verbs.simulate import build_worm

MICROSCOPES, WITH_FAULTS, VOLUMES = 60, 20, 8
HEAD_TRIALS = 6
OTHER_REAL = ("moving-worm/volumes.tif", "sweep/planes.tif", "camera/*.tif")
UNSTATED = {"axes": "ZYX", "voxel_size": (0.3, 0.3, 1.5)}  # for the planes without metadata
MAX_VOXEL_ERROR = 1.4  # times, for a suggested size to count as the cure
TIMED_VOLUMES = 300
NO_FAULT = "none"


def list_cures(source: Any, **settings: Any) -> list[dict[str, Any]]:
    """Return the settings that each warning about a recording advises."""
    try:
        findings = info(source, **settings)["findings"]
    except SlipError as error:
        return [error.finding.settings]
    return [finding["settings"] for finding in findings if not finding["handled"]]


def is_cure(advised: dict[str, Any], cure: dict[str, Any]) -> bool:
    if "voxel_size" in advised.keys() & cure.keys():
        error = np.log(np.divide(advised["voxel_size"], cure["voxel_size"]))
        return bool(np.abs(error).max() < np.log(MAX_VOXEL_ERROR))
    return advised == cure


def judge(faulty: FaultyRecording, voxel: VoxelSize) -> dict[str, bool]:
    """Say whether the right setting is named, whether with the right value, and any other."""
    try:
        advice = list_cures(faulty.pixels, **{"voxel_size": voxel, **faulty.settings})
    except PartialVolumeError:  # refused, but without the cause
        advice = []
    return {
        "named": any(advised.keys() & faulty.cure.keys() for advised in advice),
        "cured": any(is_cure(advised, faulty.cure) for advised in advice),
        "false_alarm": any(advised.keys().isdisjoint(faulty.cure) for advised in advice),
    }


def _load(recording: Recording) -> Array:
    channels = range(recording.channels)
    return np.array([[recording.read(t, c) for c in channels] for t in range(len(recording))])


def _try_faults(pixels: Array, voxel: VoxelSize, seeds: range) -> Iterator[dict[str, Any]]:
    yield {"fault": NO_FAULT} | judge(FaultyRecording(pixels, {}), voxel)
    for name, fault in FAULTS.items():
        for seed in seeds if pixels.shape[1] > 1 or "channel" not in name else ():
            yield {"fault": name} | judge(fault(pixels, voxel, np.random.default_rng(seed)), voxel)


def _try_microscope(seed: int, with_faults: bool) -> list[dict[str, Any]]:
    recording = sample_recording(load_config().simulation, seed, VOLUMES)
    return list(
        _try_faults(_load(recording), recording.voxel_size, range(seed, seed + with_faults))
    )


def _list_trials(bench: Bench) -> Iterator[dict[str, Any]]:
    for path in bench.find(FILE):
        with open_recording(path, load_config({"reading.volumes": bench.pick(None, 8)})) as head:
            pixels, voxel = _load(head), head.voxel_size
        for trial in _try_faults(pixels, voxel, range(bench.pick(HEAD_TRIALS, 1))):
            yield {"data": "real: the restrained head"} | trial
    for path in (path for pattern in OTHER_REAL for path in bench.find(pattern)):
        alarms = list_cures(path, **({} if info(path)["voxel_size"] else UNSTATED))
        yield {"data": "real: the other images", "fault": NO_FAULT, "false_alarm": bool(alarms)}
    for seed in progress(bench.pick(range(MICROSCOPES), ()), "Checking", "microscope"):
        compute = partial(_try_microscope, seed, seed < WITH_FAULTS)
        for trial in bench.run_once(compute, "acquisition", seed):
            yield {"data": "simulated: random microscopes"} | trial


def measure_acquisition_faults(bench: Bench) -> Rows:
    bench.require(FILE)
    for (data, fault), trials in pd.DataFrame(_list_trials(bench)).groupby(
        ["data", "fault"], sort=False
    ):
        row = {
            "data": data,
            "fault": fault,
            "trials": len(trials),
            "false_alarms": int(trials["false_alarm"].sum()),
        }
        yield row | (
            {} if fault == NO_FAULT else trials[["named", "cured"]].sum().astype(int).to_dict()
        )


def _check_samples(pixels: Array, voxel: VoxelSize, results: Results) -> float:
    """Return the seconds of a run's checks of each volume, and of the finished tracks."""
    neurons, seconds = results.neurons, -time.process_time()
    assert neurons is not None and results.intensities is not None
    slices = pd.concat([describe_slices(t, list(volume)) for t, volume in enumerate(pixels)])
    calibration, settings = Calibration.from_table(results.calibration), load_config().traces
    samples, unflagged = list_samples(neurons, None, settings), results.intensities.assign(flag=-1)
    flag_bad_slices(unflagged, samples, slices, calibration, voxel, settings)
    for _ in ("tracked", "followed"):
        doubt_inconsistent(neurons, False, in_view=False)
    for t, centres in neurons.groupby("t")[XYZ]:
        for image in pixels[t]:
            seconds += time.process_time()  # measuring cuts out the patches anyway
            patches = Patches.around(
                image, voxel, centres.to_numpy(), PATCH_RADII * calibration.sigmas
            )
            _ = patches.noise
            seconds -= time.process_time()
            find_missing_pixels(patches)
    return seconds + time.process_time()


def measure_check_time(bench: Bench) -> Rows:
    """Time the checks against a run of the same recording. `info` is the first and little else."""
    scene = {"seed": 100, "volumes": bench.pick(20, 2), **bench.pick({}, SMALL_SCENE)}
    recording = build_worm(load_config(scene)).recording
    there_and_back = [*range(len(recording)), *range(len(recording) - 2, 0, -1)]
    pixels = _load(recording)[np.resize(there_and_back, bench.pick(TIMED_VOLUMES, 2))]
    voxel, start = recording.voxel_size, time.process_time()
    results = run(pixels, voxel_size=voxel, progress=False)
    whole = time.process_time() - start
    info(pixels, voxel_size=voxel)
    first, later = time.process_time() - start - whole, _check_samples(pixels, voxel, results)
    share = (first + later) / whole
    yield {"volumes": len(pixels), "run": whole, "check": first, "later": later, "share": share}


FAULT_COLUMNS = {
    "data": Column("Data"),
    "fault": Column("Fault"),
    "trials": count("Trials"),
    "named": count("Right setting named"),
    "cured": count("With the right value"),
    "false_alarms": count("False alarms"),
}
TIME_COLUMNS = {
    "volumes": count("Volumes"),
    "run": number("Whole run", 0, "s"),
    "check": number("Check of the acquisition", 1, "s"),
    "later": number("Checks of samples and tracks", 1, "s"),
    "share": percent("Share"),
}
PARTS = [
    Part(measure_acquisition_faults, "mixed", FAULT_COLUMNS),
    Part(measure_check_time, "simulated", TIME_COLUMNS),
]
