"""cender train"""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import WandbLogger

from cender.config import Config
from cender.core.errors import CenderError
from cender.core.methods import Weights
from cender.core.paths import PathLike
from cender.inputs.recording import RecordingSource, open_recording
from cender.inputs.table import TableSource, is_table, load_neurons, require_inside
from cender.io.manifests import MODEL
from cender.pipeline.train import split_volumes, train_detector, train_tracker
from cender.store.model import WEIGHT_FILES, save_weights
from cender.store.outputs import OutputFolder
from cender.training.devices import list_devices, resolve_device
from cender.training.fit import TrainingContext
from cender.verbs._job import start_job

log = logging.getLogger(__name__)


@contextmanager
def _training_context(
    output: OutputFolder, checkpoints: Path, config: Config
) -> Iterator[TrainingContext]:
    logs = output.path / "logs"
    device, loggers = resolve_device(config.device), []
    list_devices(device, config.ddp.processes)  # too few are refused before any work
    if config.wandb.mode != "disabled":
        logs.mkdir(parents=True, exist_ok=True)
        settings = config.model_dump(mode="json")
        loggers.append(
            WandbLogger(
                name=output.path.resolve().name,
                save_dir=logs,
                project=config.wandb.project,
                group=config.wandb.group,
                mode=config.wandb.mode,
                config=settings,
            )
        )
    try:
        yield TrainingContext(checkpoints, logs, device, config.seed, loggers, config.ddp.processes)
    finally:
        for logger in loggers:
            logger.experiment.finish()


def train(
    input: RecordingSource | TableSource,
    *,
    out: PathLike,
    labels: TableSource | None = None,
    **settings: Any,
) -> Path:
    """Train a detector and a recognizer on labelled volumes.

    Repeating a call that was stopped resumes it.

    Args:
        input: A recording; or a table of t, id, x, y, z, which trains the recognizer alone.
        out: The model folder to write.
        labels: The recording's labelled neurons. Without ids, they train the detector alone.
        **settings: Any that `cender train --help` lists, such as `training={"volumes": 30}`.

    Returns:
        The model folder, for `model=` of the other functions.

    Example:
        >>> model = cender.train("worm.tif", labels="labels.csv", out="model")
    """
    with start_job("train", settings) as job, ExitStack() as stack:
        config, recording = job.config, None
        source: Any = input
        if is_table(input) and labels is not None:
            raise CenderError(
                "With labels=, input= must be the recording, not a table or a folder."
            )
        if not is_table(input):
            recording = stack.enter_context(open_recording(source, config))
            if labels is None:
                raise CenderError("Training on a recording needs labels=, a table of its neurons.")
        tables = load_neurons(source if labels is None else labels, config, recording)
        if recording:
            require_inside(tables, recording)

        volumes = tables.volumes()
        detector = config.detector
        with_detector = config.training.detector and recording is not None
        if with_detector and not detector.design:
            raise CenderError(
                f"detector={detector.name} has nothing to learn; give it to `cender run` instead, "
                "and train with training.detector=false."
            )
        with_recognizer = config.training.recognizer and any(v.labels for v in volumes.values())
        labelled = {
            key: points for key, points in volumes.items() if with_detector or points.labels
        }
        if not labelled or not (with_detector or with_recognizer):
            raise CenderError(
                "There is nothing to train: a detector needs a recording and labelled neurons, and "
                "a recognizer needs an id column with ids."
            )
        if config.training.recognizer and not with_recognizer:
            log.warning("The labels have no `id` column with ids, so only a detector is trained.")
        if with_recognizer and not config.tracker.design:
            raise CenderError(
                f"tracker={config.tracker.name} has nothing to learn; give it to `cender track` or "
                "`cender run` instead. To train a detector alone, add training.recognizer=false."
            )
        if not with_recognizer:
            labelled = {key: points.without_ids() for key, points in labelled.items()}
        split = split_volumes(labelled, config.training, config.seed)
        sources, names = {"input": input, "labels": labels}, tuple(WEIGHT_FILES.values())
        output = job.output(
            out, names, sources, MODEL, recording, preset=config.preset, volumes=vars(split)
        )
        if output.is_current:
            log.info("%s already holds this model.", output.path)
            return output.path

        with output.unfinished() as kept, _training_context(output, kept, config) as context:
            parts: dict[str, Weights] = {}
            if recording and with_detector:
                parts |= train_detector(recording, volumes, split, config, context).to_weights()
            if with_recognizer:
                parts |= train_tracker(recording, volumes, split, config, context).to_weights()
            with output.writing() as folder:
                output.record |= save_weights(parts, folder)
    return output.path
