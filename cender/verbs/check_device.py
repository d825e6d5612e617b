"""cender check_device"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import torch

from cender.config import Config
from cender.core.errors import CenderError
from cender.core.paths import PathLike
from cender.core.types import Array, Points
from cender.evaluation.agreement import judge_agreement, measure_agreement
from cender.evaluation.scores import VolumePair
from cender.inputs.recording import RecordingSource
from cender.io.tables import NeuronTables, read_traces
from cender.pipeline.methods import MethodLoader
from cender.training.devices import describe_device, resolve_device
from cender.verbs._arguments import configurable
from cender.verbs._catalogue import VERBS
from cender.verbs._job import start_job
from cender.verbs.detect import detect
from cender.verbs.run import run
from cender.verbs.simulate import build_worm

VOLUMES = 12  # unless reading.volumes is given

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _TimedRun:
    detections: dict[Any, Points]
    neurons: dict[Any, Points]
    traces: pd.DataFrame
    seconds_detecting: float  # for each volume, as is the next
    seconds: float


def _choose_sides(config: Config) -> dict[str, dict[str, str]]:
    """Return the settings of the reference and of what is checked against it, by description."""
    device, cpu = resolve_device(config.device), describe_device(torch.device("cpu"))
    if device.type != "cpu":
        return {cpu: {"device": "cpu"}, describe_device(device): {"device": str(device)}}
    if not hasattr(config.detector, "precision"):
        raise CenderError(
            f"No GPU is in use, and detector={config.detector.name} has one precision, so there is "
            "nothing to compare; give another detector=."
        )
    log.warning("No GPU is in use, so bfloat16 is compared with float32 on the CPU.")
    return {
        f"{cpu}, {precision}": {"device": "cpu", "detector.precision": precision}
        for precision in ("float32", "bfloat16")
    }


def _simulate(config: Config, volumes: int) -> tuple[Array, dict[str, Any]]:
    """Return a recording, and the settings with which to read it."""
    recording = build_worm(config.model_copy(update={"volumes": volumes})).recording
    channels = range(recording.channels)
    pixels = np.array(
        [[recording.read(t, channel) for channel in channels] for t in range(volumes)]
    )
    return pixels, {"voxel_size": tuple(recording.voxel_size), "rate": recording.rate}


@contextmanager
def _silence() -> Iterator[None]:
    logger = logging.getLogger("cender")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)


def _time_run(
    source: RecordingSource, model: PathLike | None, settings: dict[str, Any], batch_size: int
) -> _TimedRun:
    """Time a whole run, and detection by itself, which is what a GPU speeds up."""
    detection = {k: v for k, v in settings.items() if k.split(".")[0] in VERBS["detect"].settings}
    # A device's first batch also loads its kernels, which a long run does not notice.
    count = min(batch_size, settings["reading.volumes"])
    warm_up: dict[str, Any] = detection | {"reading.volumes": count, "progress": False}
    with _silence():  # the run says it all again
        detect(source, model=model, **warm_up)
        start = perf_counter()
        detected = detect(source, model=model, **detection)
        between = perf_counter()
    if not (detections := NeuronTables(detected.neurons).volumes()):
        raise CenderError("No neuron was found; `cender info` shows how the input is read.")
    results = run(source, model=model, **settings)
    end, traces = perf_counter(), read_traces(results.traces)
    return _TimedRun(
        detections,
        NeuronTables(results.neurons).volumes(),
        traces,
        (between - start) / len(traces),
        (end - between) / len(traces),
    )


def _pair_volumes(found: dict[Any, Points], expected: dict[Any, Points]) -> list[VolumePair]:
    none = Points.unidentified(np.empty((0, 3)))
    return [(found.get(t, none), expected.get(t, none)) for t in found | expected]


def _compare(checked: _TimedRun, reference: _TimedRun) -> dict[str, Any]:
    measures = measure_agreement(
        _pair_volumes(checked.detections, reference.detections),
        _pair_volumes(checked.neurons, reference.neurons),
        checked.traces,
        reference.traces,
    )
    agree, verdict = judge_agreement(measures)
    sides = {"reference": reference, "checked": checked}
    return {
        "volumes": len(reference.traces),
        "seconds_per_volume": {name: round(side.seconds, 3) for name, side in sides.items()},
        "speedup": reference.seconds / checked.seconds,
        "detection_seconds": {name: round(s.seconds_detecting, 3) for name, s in sides.items()},
        "detection_speedup": reference.seconds_detecting / checked.seconds_detecting,
        "neurons": {name: sum(map(len, side.neurons.values())) for name, side in sides.items()},
        **measures,
        "agree": agree,
        "verdict": verdict,
    }


@configurable
def check_device(
    input: RecordingSource | None = None, *, model: PathLike | None = None, **settings: Any
) -> dict[str, Any]:
    """Run a few volumes on the CPU and on `device`, and compare their results and speeds.

    Without a GPU, bfloat16 is compared with float32 on the CPU. Nothing is saved.

    Args:
        input: A recording, of which the first 12 volumes are used. Without it, they are simulated.
        model: A folder from `train`. Without it, the shipped weights are used.
        **settings: Any that `cender check_device --help` lists, such as `reading={"volumes": 50}`.

    Returns:
        The names of the `reference` and the `checked` device, their speeds, and the measures that
        docs/gpus.md explains. `agree` is True or False, and `verdict` says why.

    Examples:
        >>> agree = cender.check_device("worm.tif", device="cuda")["agree"]
    """
    with start_job("check_device", settings, MethodLoader(model).choices) as job:
        config, sides = job.config, _choose_sides(job.config)
        volumes = config.reading.volumes or VOLUMES
        source, reading = _simulate(config, volumes) if input is None else (input, {})
        shared = job.overrides | reading | {"reading.volumes": volumes}
        names = dict(zip(("reference", "checked"), sides, strict=True))
        time_run = partial(_time_run, source, model, batch_size=config.batch_size)
        reference = time_run(shared | sides[names["reference"]])
        try:
            checked = time_run(shared | sides[names["checked"]])
        except CenderError as error:  # the input is sound, since the reference got through it
            return names | {"agree": False, "verdict": f"Only the reference works. {error}"}
    return names | _compare(checked, reference)
