"""A Lightning trainer that behaves like a library call: silent, and stopped as usual by signals."""

import logging
import os
import signal
import threading
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from lightning_fabric.utilities.exceptions import MisconfigurationException
from pytorch_lightning import Callback, LightningModule, Trainer
from pytorch_lightning.callbacks import ProgressBar

from cender.core.errors import CenderError, one_line
from cender.training.cuda import find_driver_fault

SILENT_LOGS = ("pytorch_lightning", "lightning_fabric", "torch.multiprocessing.spawn")
ASKED_FOR_LOGS = ("pytorch_lightning.profilers", "pytorch_lightning.callbacks.model_summary")


@contextmanager
def silence_lightning() -> Iterator[None]:
    logs = [logging.getLogger(name) for name in (*SILENT_LOGS, *ASKED_FOR_LOGS)]
    levels = [log.level for log in logs]
    try:
        for log in logs:
            log.setLevel(logging.ERROR if log.name in SILENT_LOGS else logging.INFO)
        with warnings.catch_warnings():
            # Its advice, on loader workers for example, is about choices that users cannot change.
            warnings.filterwarnings("ignore", module=r"(pytorch_lightning|lightning_fabric)\.")
            yield
    finally:
        for log, level in zip(logs, levels, strict=True):
            log.setLevel(level)


@contextmanager
def patch_environment(variables: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in variables if name in os.environ}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name in variables:
            os.environ.pop(name, None)
        os.environ.update(before)


@contextmanager
def _hide_unusable_gpus() -> Iterator[None]:
    """Lightning and the optimizers start CUDA whenever they see a GPU, even to train on the CPU."""
    if not find_driver_fault():
        yield
        return
    with patch_environment({"CUDA_VISIBLE_DEVICES": "-1"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "CUDA initialization")
        yield


class _KeepSignals(Callback):
    """Lightning would exit with status 0 on SIGTERM, as if the training had finished."""

    def __init__(self) -> None:
        self._handlers = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)}

    def __reduce__(self) -> Any:
        return _KeepSignals, ()  # a new process keeps its own

    def restore(self) -> None:
        for number, handler in self._handlers.items():
            if handler is not None and threading.current_thread() is threading.main_thread():
                signal.signal(number, handler)

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.restore()


def build_trainer(callbacks: Sequence[Callback], options: Mapping[str, Any]) -> Trainer:
    """Return a trainer that prints nothing unless a callback or an option asks for it."""
    has_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    quiet: dict[str, Any] = {"enable_progress_bar": has_bar, "enable_model_summary": False}
    try:
        with silence_lightning():
            return Trainer(callbacks=list(callbacks), **(quiet | dict(options)))
    except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
        raise CenderError(f"The trainer's settings are not valid: {one_line(error)}") from None


@contextmanager
def quiet_trainer(callbacks: Sequence[Callback], options: Mapping[str, Any]) -> Iterator[Trainer]:
    signals = _KeepSignals()
    try:
        with silence_lightning(), _hide_unusable_gpus():
            yield build_trainer([signals, *callbacks], options)
    except MisconfigurationException as error:
        raise CenderError(f"The trainer's settings are not valid: {one_line(error)}") from None
    except SystemExit as stop:
        # Lightning turns Ctrl-C into an exit, which would end a notebook's kernel.
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    finally:
        signals.restore()
