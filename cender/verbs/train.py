"""cender train"""

import logging
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from pytorch_lightning.loggers import Logger, WandbLogger

from cender.config import Config, compose_settings, flatten_settings
from cender.core.errors import CenderError
from cender.core.methods import Weights
from cender.core.paths import PathLike
from cender.core.targets import OWN_PARTS, instantiate_as, list_targets
from cender.inputs.recording import RecordingSource, open_recording
from cender.inputs.splitting import Split, split_volumes
from cender.inputs.table import TableSource, is_table, load_neurons, require_inside
from cender.io.manifests import MODEL
from cender.pipeline.check import check_acquisition, use_channel_names
from cender.pipeline.train import train_detector, train_tracker
from cender.store.model import WEIGHT_FILES, save_weights
from cender.store.outputs import OutputFolder
from cender.store.results import record_findings
from cender.tracking.base import Volumes, tracker_class
from cender.training.devices import report_device, resolve_device
from cender.training.fit import TrainingContext
from cender.training.hardware import Hardware
from cender.verbs._arguments import configurable
from cender.verbs._job import start_job

log = logging.getLogger(__name__)


def _build_wandb_logger(output: OutputFolder, logs: Path, config: Config) -> WandbLogger:
    logs.mkdir(parents=True, exist_ok=True)
    return WandbLogger(
        name=output.path.resolve().name,
        save_dir=logs,
        project=config.wandb.project,
        group=config.wandb.group,
        mode=config.wandb.mode,
        config=config.model_dump(mode="json"),
    )


@contextmanager
def _training_context(
    output: OutputFolder, hardware: Hardware, config: Config
) -> Iterator[TrainingContext]:
    logs, callbacks = output.path / "logs", list_targets(config.callbacks)
    with hardware.ranked(), ExitStack() as stack:
        loggers = [
            instantiate_as(Logger, spec, save_dir=str(logs)) for spec in list_targets(config.logger)
        ]
        if config.wandb.mode != "disabled":
            loggers.append(_build_wandb_logger(output, logs, config))
        for logger in loggers:
            # A run that the caller had already started stays open.
            if isinstance(logger, WandbLogger) and import_module("wandb").run is None:
                stack.callback(logger.experiment.finish)
        checkpoints = output.unfinished_path
        yield TrainingContext(checkpoints, logs, hardware, config.seed, loggers, callbacks)


def _choose_parts(config: Config, has_recording: bool, volumes: Volumes) -> list[str]:
    """Return the groups of settings whose methods are to be trained: detector, tracker or both."""
    with_detector = config.training.detector and has_recording
    if with_detector and not config.detector.design:
        raise CenderError(
            f"detector={config.detector.name} has nothing to learn; give it to `cender run` "
            "instead, and train with training.detector=false."
        )
    with_recognizer = config.training.recognizer and any(v.labels for v in volumes.values())
    if not volumes or not (with_detector or with_recognizer):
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
    return ["detector"] * with_detector + ["tracker"] * with_recognizer


def _hand_out_own_parts(config: Config, groups: list[str]) -> Config:
    """Move the user's network, loss and optimizer into the settings of what is trained."""
    for part in OWN_PARTS:
        if not (target := getattr(config, part)):
            continue
        if len(groups) > 1 and part != "optimizer":
            raise CenderError(
                f"Both a detector and a recognizer are trained, so say whose {part} it is: "
                f"detector.{part} or tracker.{part}."
            )
        methods = {group: getattr(config, group) for group in groups}
        changes = {
            group: method.model_copy(update={part: target})
            for group, method in methods.items()
            if not isinstance(getattr(method, part), dict)
        }
        config = config.model_copy(update=changes | {part: None})
    return config


def _warn_of_unused_rates(config: Config, groups: list[str], given: Mapping[str, Any]) -> None:
    usual = dict(flatten_settings(compose_settings({"preset": config.preset})))
    for group in groups:
        optimizer = getattr(config, group).optimizer
        for key in (f"{group}.training.rate", f"{group}.training.learning_rate"):
            if (
                optimizer
                and key in given
                and given[key] not in (optimizer.get("lr"), usual.get(key))
            ):
                log.warning("%s is for the built-in optimizer; yours takes optimizer.lr.", key)


def _report_top1(parts: Mapping[str, Weights]) -> None:
    scores = parts["recognizer"].entry.get("validation", {}) if "recognizer" in parts else {}
    if "top1" in scores:
        log.info("On held-out labels, the recognizer's top-1 accuracy is %.3f.", scores["top1"])


def _split_labelled(volumes: Volumes, groups: list[str], config: Config) -> Split:
    if "tracker" not in groups:
        volumes = {key: points.without_ids() for key, points in volumes.items()}
    elif "detector" not in groups:
        volumes = {key: points for key, points in volumes.items() if points.labels}
    split = split_volumes(volumes, config.training, config.seed)
    if config.training.validation and not split.validation:
        log.warning("No labelled volume can be spared for validation; the last epoch is kept.")
    return split


@configurable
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

    Examples:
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
            job = use_channel_names(job, recording)
            config = job.config
        tables = load_neurons(source if labels is None else labels, config, recording)
        if recording:
            require_inside(tables, recording)

        volumes = tables.volumes()
        groups = _choose_parts(config, recording is not None, volumes)
        config, split = (
            _hand_out_own_parts(config, groups),
            _split_labelled(volumes, groups, config),
        )
        _warn_of_unused_rates(config, groups, job.overrides)
        hardware = Hardware(
            resolve_device(config.device), config.ddp.processes, config.trainer or {}
        )
        job = replace(job, config=config, writes=hardware.is_first_process())
        sources, names = {"input": input, "labels": labels}, tuple(WEIGHT_FILES.values())
        output = job.output(
            out, names, sources, MODEL, recording, preset=config.preset, volumes=vars(split)
        )
        if output.is_current:
            log.info("%s already holds this model.", output.path)
            return output.path

        if job.writes:
            if recording:
                record_findings(check_acquisition(recording, job)[0], output)
            stack.enter_context(output.unfinished())
            for device in hardware.describe_devices():
                report_device(device, output)
        context = stack.enter_context(_training_context(output, hardware, config))
        parts: dict[str, Weights] = {}
        if recording and "detector" in groups:
            if "tracker" in groups:
                tracker_class(config.tracker).check_training(config.tracker)
            parts |= train_detector(recording, volumes, split, config, context).to_weights()
        if "tracker" in groups:
            parts |= train_tracker(recording, volumes, split, config, context).to_weights()
        if job.writes:
            with output.writing() as folder:
                output.record |= save_weights(parts, folder)
            _report_top1(parts)
    return output.path
