"""A Lightning trainer that behaves like a library call: silent, and stopped as usual by signals."""

import logging
import signal
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import LambdaCallback
from pytorch_lightning.plugins.environments import LightningEnvironment

from cender.core.progress import progress
from cender.training import devices


@contextmanager
def _silence() -> Iterator[None]:
    logs = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [log.level for log in logs]
    try:
        for log in logs:
            log.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            # Its advice, on loader workers for example, is about choices that users cannot change.
            warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric)\.")
            yield
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)


@contextmanager
def quiet_trainer(device: torch.device, *callbacks: Callback, **options: Any) -> Iterator[Trainer]:
    """Yield a trainer that writes and prints nothing unless `options` ask for it."""
    handlers = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    # Lightning would ignore SIGTERM while predicting, and exit with status 0 while training.
    def restore_signals(*_: Any) -> None:
        for number, handler in handlers.items():
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(number, handler)

    signals = LambdaCallback(on_train_start=restore_signals, on_predict_start=restore_signals)
    options = {"logger": False, **devices.trainer_options(device), **options}
    with _silence():
        try:
            yield Trainer(
                callbacks=[signals, *callbacks],
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                # No other processes than ours, whatever a cluster's variables suggest.
                plugins=[LightningEnvironment()],
                **options,
            )
        except SystemExit as stop:
            # Lightning turns Ctrl-C into an exit, which would end a notebook's kernel.
            if isinstance(stop.__context__, KeyboardInterrupt):
                raise stop.__context__ from None
            raise
        finally:
            restore_signals()


def predict(
    module: LightningModule,
    volumes: Sequence[Any],
    batch_size: int,
    device: torch.device,
    task: str,
) -> list[Any]:
    """Return the module's prediction for each volume. `task` titles the progress bar."""
    batches = (volumes[start : start + batch_size] for start in range(0, len(volumes), batch_size))
    predictions: list[Any] = []

    # Lightning's own collecting rebuilds each prediction, which fails on frozen dataclasses.
    def collect(_trainer: Any, _module: Any, outputs: list[Any], *_batch: Any) -> None:
        predictions.extend(outputs)
        bar.update(len(outputs))

    with (
        progress(None, task, total=len(volumes)) as bar,
        quiet_trainer(device, LambdaCallback(on_predict_batch_end=collect)) as trainer,
    ):
        trainer.predict(module, batches, return_predictions=False)
    return predictions
