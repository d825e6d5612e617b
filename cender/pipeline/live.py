"""Ids and activity for each volume as it comes, once the first few have shown the animal."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from threadpoolctl import ThreadpoolController

from cender.acquisition.check import DetectionPlan
from cender.core.errors import CenderError
from cender.core.kernels import choose_gpu
from cender.core.progress import showing_progress
from cender.core.results import Finding, Results
from cender.core.steps import StepContext
from cender.core.types import UNKNOWN, Array, Points, Recording
from cender.detection.base import detect_chunk
from cender.execution.job import Job
from cender.execution.resuming import StepCache
from cender.execution.steps import LocalRunner
from cender.inputs.recording import measured_channels
from cender.io.tables import DECIMALS, XYZ, NeuronTables
from cender.pipeline.check import announce, check_acquisition
from cender.pipeline.extract import calibrate_recording, load_given_transform, require_measurable
from cender.pipeline.follow import MIN_VOLUMES, learn_template, should_follow
from cender.pipeline.methods import MethodLoader
from cender.pipeline.run import RunPlan
from cender.traces.activity import RunningActivity, decode_flags
from cender.traces.bleed_through import unmix_channels
from cender.traces.calibration import Calibration
from cender.traces.measuring import measure_channels
from cender.traces.tables import build_intensities
from cender.tracking.base import Identities, TrackingInput, Volumes
from cender.tracking.images.averaging import CroppedVolume
from cender.tracking.images.following import tabulate_nuclei
from cender.tracking.images.landmarks import Landmarks
from cender.tracking.images.learning import unpack_template
from cender.tracking.images.scope import MIN_LANDMARK_CONFIDENCE, decide_scope
from cender.tracking.images.stepping import Stepper
from cender.tracking.images.template import MIN_LANDMARKS
from cender.training.devices import resolve_device

COLUMNS = {"id": int, **dict.fromkeys([*XYZ, "confidence", "activity"], float), "flag": object}
NO_NEURONS = pd.DataFrame(columns=list(COLUMNS)).astype(COLUMNS)

Channels = Sequence[Array]
"""One volume: a (Z, Y, X) image for each channel."""

log = logging.getLogger(__name__)


def plan_live_run(job: Job, methods: MethodLoader) -> RunPlan:
    detector, tracker = methods.load_detector(job), methods.load_tracker(job)
    if not tracker.works_live:
        raise CenderError(
            f"tracker={tracker.settings.name} needs the whole recording; use the default tracker, "
            "or `cender run` when the recording has ended."
        )
    return RunPlan(job, detector, tracker, methods.used, trained_channel=methods.trained_channel)


@dataclass
class _Animal:
    """What is known of the animal, and what its latest volumes have left."""

    identify: Callable[[Points], Identities]
    calibration: Calibration
    activity: RunningActivity
    stepper: Stepper | None = None  # without it, the detections alone are used


class LiveRun:
    """The stages of a run, for one volume after another. An id never changes its meaning."""

    def __init__(self, plan: RunPlan, recording: Recording) -> None:
        """The `recording` gives the volumes' name, shape and voxel size, and is not read."""
        self._plan, self._recording, self._config = plan, recording, plan.job.config
        require_measurable(recording, self._config)
        self._channels = measured_channels(recording, self._config.channels)
        self._device, self._blas = resolve_device(self._config.device), ThreadpoolController()
        self._gpu = choose_gpu(self._device)
        self._steps = StepCache(recording, LocalRunner(recording, self._device))
        self._detection = DetectionPlan(self._config.head)
        self._first: dict[int, Channels] = {}  # the volumes to learn from, by t
        self._animal: _Animal | None = None
        self.has_learned, self.findings = False, tuple[Finding, ...]()

    def push(self, t: int, volume: Channels) -> dict[int, pd.DataFrame]:
        """Return by t this volume's table, and those of the volumes just learned from."""
        with showing_progress(False), self._blas.limit(limits=1, user_api="blas"):
            if self.has_learned:
                return {t: self._process(volume)}
            self._first[t] = [np.array(image) for image in volume]  # a camera reuses its buffer
            if len(self._first) < self._config.live.learn_from:
                if self._animal is None and self._plan.tracker.ids_from == "model":
                    self._animal = self._start_from_model(volume)
                return {t: self._process(volume)}
            return self.learn() or {t: NO_NEURONS.copy()}

    def _hold(self, volumes: Sequence[Channels]) -> StepCache:
        """Return the volumes as a recording, on which a run's steps can work."""
        shape = (len(volumes), *self._recording.shape[1:])
        held = replace(self._recording, shape=shape, read=lambda t, c: volumes[t][c], uncut=None)
        return replace(self._steps, recording=held, runner=LocalRunner(held, self._device))

    def _detect(self, steps: StepCache) -> NeuronTables:
        assert self._plan.detector
        times, channel = range(len(steps.recording)), self._channels["reference"]
        context = StepContext(steps.recording, self._device, lambda: None)
        batch_size = min(self._config.batch_size, len(times))
        found = detect_chunk(
            self._plan.detector, times, channel, self._detection, batch_size, context
        )
        return NeuronTables(found["neurons"], found["regions"], found["axes"])

    def _start(self, steps: StepCache, neurons: pd.DataFrame, volumes: Volumes) -> _Animal:
        config = self._config
        first = TrackingInput(volumes, device=self._device, seed=config.seed)
        calibration = calibrate_recording(steps, neurons, self._channels, config)
        return _Animal(
            self._plan.tracker.start_live(first),
            Calibration.from_table(calibration),
            RunningActivity(config.traces),
        )

    def _start_from_model(self, volume: Channels) -> _Animal | None:
        neurons = self._detect(steps := self._hold([volume])).neurons
        return self._start(steps, neurons, {}) if len(neurons) >= MIN_LANDMARKS else None

    def learn(self) -> dict[int, pd.DataFrame]:
        """Learn the animal from the volumes so far, and return their tables by t."""
        if not (first := self._first):
            return {}
        steps = self._hold(list(first.values()))
        job, transform = self._plan.job, load_given_transform(steps.recording, self._config)
        self.findings, self._detection = check_acquisition(steps.recording, job, True, transform)
        detected = self._detect(steps)
        if 2 * (detected.neurons["t"].value_counts() >= MIN_LANDMARKS).sum() <= len(first):
            log.warning(
                "No animal was found in most of volumes %d to %d, so the next ones are tried. "
                "Check channels.reference= and voxel_size=.",
                *(min(first), max(first)),
            )
            self._first = {}
            return {}
        announce(self._detection.notes, steps.recording)
        self._animal = animal = self._start(steps, detected.neurons, detected.with_ellipsoids())
        if should_follow(self._config):
            animal.stepper = self._learn_template(steps, detected, animal)
        tables = {t: self._process(volume) for t, volume in first.items()}
        self._first, self.has_learned = (
            {},
            True,
        )  # last, so that an interrupted call can be repeated
        return tables

    def _identify(self, detected: NeuronTables, animal: _Animal) -> pd.DataFrame:
        answers = [animal.identify(points) for points in detected.with_ellipsoids().values()]
        ids = np.concatenate([np.empty(0, int), *(answer.ids for answer in answers)])
        confidence = np.concatenate([[], *(answer.confidence for answer in answers)])
        return detected.neurons.assign(id=ids, confidence=confidence)

    def _learn_template(
        self, steps: StepCache, detected: NeuronTables, animal: _Animal
    ) -> Stepper | None:
        tracked = Results(neurons=self._identify(detected, animal))
        scope, granules = (
            decide_scope(detected, tracked, None, self._plan.tracker),
            self._detection.granules,
        )
        if len(scope.landmarks.times) < MIN_VOLUMES:
            return None
        learned = learn_template(steps, scope, scope.landmarks, granules, self._config)
        return Stepper(unpack_template(learned)[0]) if learned else None

    def _locate(self, volume: Channels, animal: _Animal) -> pd.DataFrame:
        """Return the volume's nuclei, with `id`, x, y, z and `confidence`."""

        def detect() -> pd.DataFrame:
            return self._identify(self._detect(self._hold([volume])), animal)

        def list_landmarks() -> Landmarks:
            sure = detect().query(f"confidence >= {MIN_LANDMARK_CONFIDENCE}")
            return Landmarks(sure.assign(pinned=False).reset_index(drop=True))

        if (stepper := animal.stepper) is None:
            return detect()
        image = CroppedVolume.crop(
            volume[self._channels["reference"]], self._recording.voxel_size, self._gpu
        )
        if (located := stepper.locate(image, list_landmarks)) is None:
            return NO_NEURONS
        return tabulate_nuclei(0, image, stepper.template, located)[located.in_view]

    def _process(self, volume: Channels) -> pd.DataFrame:
        if (animal := self._animal) is None:
            return NO_NEURONS.copy()
        nuclei, settings = self._locate(volume, animal).sort_values("id"), self._config.traces
        ids, confidence = nuclei["id"].to_numpy(), nuclei["confidence"].to_numpy()
        ids = np.where(confidence >= self._plan.tracker.settings.min_confidence, ids, UNKNOWN)
        if not (named := ids != UNKNOWN).any():
            return NO_NEURONS.copy()
        points, voxel = Points(nuclei[XYZ].to_numpy(), ids), self._recording.voxel_size
        images = [volume[channel] for channel in self._channels.values()]
        measured = measure_channels(images, voxel, points, animal.calibration, settings, self._gpu)
        doubtful = confidence < settings.min_confidence
        samples = pd.DataFrame({"t": 0, "id": ids, "filled": False, "low_confidence": doubtful})
        samples = decode_flags(
            build_intensities(samples, [(0, measured)], list(self._channels), (), settings)
        )
        samples = unmix_channels(samples, animal.calibration.bleed_through)
        numbers = np.column_stack(
            [points.positions[named], confidence[named], animal.activity.add(samples)]
        )
        values = ids[named], *numbers.round(DECIMALS).T, samples["flag"]
        return pd.DataFrame(dict(zip(COLUMNS, values, strict=True)))
