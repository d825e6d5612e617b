"""The detector and tracker that a job runs, with the user's weights or else the shipped ones."""

import logging
from typing import Any

from cender.config import FOR_TRAINING, refuse_fixed_settings
from cender.core.errors import CenderError
from cender.core.methods import ANIMAL, DETECTOR, RECOGNIZER, MethodSettings, S, default_method
from cender.core.paths import PathLike, as_path
from cender.detection.base import Detector, detector_class
from cender.execution.job import Job
from cender.store.model import ModelFolder
from cender.tracking.base import Tracker, tracker_class

log = logging.getLogger(__name__)


def _with_network(settings: S, job: Job) -> S:
    """Offer the user's `network` to a part that names none. It is used only if needed."""
    if job.config.network and not isinstance(getattr(settings, "network", None), dict):
        return settings.model_copy(update={"network": job.config.network})
    return settings


class MethodLoader:
    """Loads methods as they are asked for, and notes their weights for the results' manifest."""

    def __init__(self, folder: PathLike | None) -> None:
        self.model = None if folder is None else ModelFolder.open(as_path(folder))
        self.used: dict[str, Any] = {}
        self.trained_channel: int | None = None  # the reference, when the detector was trained

    @property
    def choices(self) -> dict[str, str]:
        """The preset and detector that the model was trained with."""
        if self.model is None:
            return {}
        made = {"preset": self.model.manifest.get("preset"), "detector": self.model.detector_name}
        if self.model.is_shipped and made["detector"] == default_method("detector"):
            del made["detector"]  # the default anyway, and settings may select another
        return {group: choice for group, choice in made.items() if choice}

    def load_detector(self, job: Job) -> Detector:
        settings, model = job.config.detector, self.model
        if not settings.design:
            if model and DETECTOR in model:
                log.info("detector=%s is used in place of the model's.", settings.name)
            return detector_class(settings)(settings)
        if model is None or model.detector_name != settings.name:
            if model:
                log.info(
                    "%s has no weights for detector=%s, so the shipped ones are used.",
                    model.folder,
                    settings.name,
                )
            model = ModelFolder.shipped(settings)
        settings = _with_network(settings, job)
        detector = detector_class(settings).load(settings, job.config.merge, model)
        self.trained_channel = model.manifest.get("config", {}).get("channels", {}).get("reference")
        self._record(DETECTOR, model, "detector", detector.settings, job)
        return detector

    def load_tracker(self, job: Job) -> Tracker:
        settings, model = job.config.tracker, self.model
        if not settings.design:
            if model and RECOGNIZER in model:
                log.info("tracker=%s is used in place of the model's recognizer.", settings.name)
            return tracker_class(settings)(settings)
        ids_from = settings.choose_ids_from(
            bool(model and RECOGNIZER in model and not model.is_shipped)
        )
        if model and RECOGNIZER not in model:
            log.info("%s has no recognizer, so the shipped one is used.", model.folder)
        # The shipped network knows many animals; one with an ANIMAL was tuned to a single other.
        if not model or RECOGNIZER not in model or (ids_from == "recording" and ANIMAL in model):
            model = ModelFolder.shipped(settings, job.config.preset)
        tracker = tracker_class(settings).load(_with_network(settings, job), model, ids_from)
        self._record(RECOGNIZER, model, "tracker", tracker.settings, job)
        if ANIMAL in model:
            self.used[ANIMAL] = {"sha256": model.digest(ANIMAL)}
        return tracker

    def _record(
        self, part: str, source: ModelFolder, group: str, settings: MethodSettings, job: Job
    ) -> None:
        """Note the weights in `used`, and refuse settings that only training can change."""
        for key in job.overrides:
            if key.split(".")[:2] in ([group, section] for section in FOR_TRAINING):
                raise CenderError(f"{key} is fixed by training; give it to `cender train`.")
        refuse_fixed_settings(group, job.overrides, getattr(job.config, group), settings)
        self.used[part] = {
            "from": f"shipped ({source.folder.name})" if source.is_shipped else str(source.folder),
            "sha256": source.digest(part),
            "settings": settings.model_dump(mode="json", exclude={*FOR_TRAINING}),
        }
