"""The trained parts that a verb runs: the user's where there are any, otherwise the shipped."""

from typing import Any

from cender.core.errors import CenderError
from cender.core.settings import Settings
from cender.detection.module import Detector
from cender.pipeline.config import flattened
from cender.pipeline.inputs import PathLike, as_path
from cender.pipeline.models import DESIGNS, DETECTOR, RECOGNIZER, Model, model_with
from cender.pipeline.tracking import Tracker
from cender.verbs.job import Job


class Weights:
    """Loads parts as they are asked for, and remembers which for the results' manifest."""

    def __init__(self, folder: PathLike | None) -> None:
        self.model = None if folder is None else Model.open(as_path(folder))
        self.used: dict[str, Any] = {}

    @property
    def preset(self) -> str | None:
        return self.model.manifest.get("preset") if self.model else None

    def detector(self, job: Job) -> Detector:
        source = model_with(DETECTOR, self.model, job.config.preset)
        detector = source.detector(job.config.detector)
        self._note(DETECTOR, source, "detector", detector.settings, job)
        return detector

    def tracker(self, job: Job) -> Tracker:
        source = model_with(RECOGNIZER, self.model, job.config.preset)
        recognizer = source.recognizer(job.config.tracker)
        self._note(RECOGNIZER, source, "tracker", recognizer.settings, job)
        match = job.config.tracker.match
        if match == "classes" and source.is_shipped:
            raise CenderError("tracker.match=classes needs a model= trained on this animal's ids.")
        if match == "auto":
            by_template = source.is_shipped or job.config.tracker.template is not None
            return Tracker(recognizer, by_template)
        return Tracker(recognizer, match == "template")

    def _note(self, part: str, source: Model, section: str, settings: Settings, job: Job) -> None:
        fixed = {*DESIGNS[part].model_fields, "training"}
        asked = dict(flattened(getattr(job.config, section).model_dump(include=fixed)))
        trained = dict(flattened(settings.model_dump(include=fixed)))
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
