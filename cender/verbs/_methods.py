"""The trained parts that a verb runs: the user's where there are any, otherwise the shipped."""

import logging
from typing import Any

from cender.config import flatten_settings
from cender.core.errors import CenderError
from cender.core.paths import PathLike, as_path
from cender.core.settings import Settings
from cender.detection.classical.detector import ClassicalDetector
from cender.detection.dense.settings import DenseSettings
from cender.detection.multifield.settings import MultiFieldSettings
from cender.pipeline.detecting import Detector
from cender.pipeline.methods import MethodTracker
from cender.pipeline.recognizing import RecognizerTracker
from cender.pipeline.tracking import Tracker
from cender.store.model import (
    ANIMAL,
    DESIGNS,
    DETECTOR,
    RECOGNIZER,
    ModelFolder,
    detector_source,
    recognizer_source,
)
from cender.tracking.choices import METHODS
from cender.tracking.recognizer.settings import RecognizerSettings
from cender.verbs._job import Job

log = logging.getLogger(__name__)


class MethodLoader:
    """Loads parts as they are asked for, and remembers which for the results' manifest."""

    def __init__(self, folder: PathLike | None) -> None:
        self.model = None if folder is None else ModelFolder.open(as_path(folder))
        self.used: dict[str, Any] = {}

    @property
    def choices(self) -> dict[str, str]:
        """The preset and detector that the model was trained with."""
        if self.model is None:
            return {}
        made = {"preset": self.model.manifest.get("preset"), "detector": self.model.detector_name}
        if self.model.is_shipped and made["detector"] == "dense":
            del made["detector"]  # the default anyway, and settings may select another
        return {group: choice for group, choice in made.items() if choice}

    def detector(self, job: Job) -> Detector:
        settings = job.config.detector
        if not isinstance(settings, DenseSettings | MultiFieldSettings):
            if self.model and DETECTOR in self.model:
                log.info("detector=%s is used in place of the model's.", settings.name)
            return ClassicalDetector(settings)
        source = detector_source(settings, self.model)
        detector = (
            source.dense(settings)
            if isinstance(settings, DenseSettings)
            else source.multifield(settings)
        )
        learned = source.manifest.get("config", {}).get("channels", {}).get("reference")
        channel = job.config.channels.reference
        if learned not in (None, channel) and "channels.reference" not in job.overrides:
            raise CenderError(
                f"The model was trained with channels.reference={learned}; give that, or "
                f"channels.reference={channel} if this recording's channels are in another order."
            )
        self._note(DETECTOR, source, "detector", detector.settings, job)
        return detector

    def tracker(self, job: Job) -> Tracker:
        if not isinstance(settings := job.config.tracker, RecognizerSettings):
            if self.model and RECOGNIZER in self.model:
                log.info("tracker=%s is used in place of the model's recognizer.", settings.name)
            return MethodTracker(METHODS[type(settings)](settings))
        ids_from = self._ids_from(settings)
        # The shipped network knows many animals; this one was tuned to a single other.
        tuned_to_another = ids_from == "recording" and self.model and ANIMAL in self.model
        source = recognizer_source(job.config.preset, None if tuned_to_another else self.model)
        recognizer = source.recognizer(settings)
        self._note(RECOGNIZER, source, "tracker", recognizer.settings, job)
        if ANIMAL in source:
            self.used[ANIMAL] = {"sha256": source.digest(ANIMAL)}
        return RecognizerTracker(recognizer, ids_from, source.animal())

    def _ids_from(self, settings: RecognizerSettings) -> str:
        asked, model = settings.ids_from, self.model
        has_ids = model is not None and RECOGNIZER in model and not model.is_shipped
        if asked == "model" and not has_ids:
            raise CenderError("tracker.ids_from=model needs a model= trained on this animal's ids.")
        if asked == "recording" or not has_ids:
            return "recording"
        if settings.template is not None:
            raise CenderError(
                "tracker.template= starts new ids in place of the model's; leave it out, or add "
                "tracker.ids_from=recording."
            )
        return "model"

    def _note(
        self, part: str, source: ModelFolder, section: str, settings: Settings, job: Job
    ) -> None:
        fixed = {*DESIGNS[type(settings)].model_fields, "training"}
        asked = dict(flatten_settings(getattr(job.config, section).model_dump(include=fixed)))
        trained = dict(flatten_settings(settings.model_dump(include=fixed)))
        for key, value in trained.items():
            changed = value != asked[key] or key.startswith("training.")
            if changed and f"{section}.{key}" in job.overrides:
                raise CenderError(
                    f"{section}.{key} is fixed by training; give it to `cender train`."
                )
        self.used[part] = {
            "from": f"shipped ({source.folder.name})" if source.is_shipped else str(source.folder),
            "sha256": source.digest(part),
            "settings": settings.model_dump(mode="json", exclude={"training"}),
        }
