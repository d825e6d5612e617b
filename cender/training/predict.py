"""Running a Lightning module over batches of volumes."""

from collections.abc import Callable
from typing import Any

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.callbacks import LambdaCallback

from cender.core.progress import progress
from cender.training.trainer import quiet_trainer


def predict(
    module: LightningModule,
    load: Callable[[int], Any],
    volumes: int,
    batch_size: int,
    device: torch.device,
    task: str,
) -> list[Any]:
    """The module's answer for each volume. Volumes are loaded only as they are needed."""
    batches = (
        [load(index) for index in range(start, min(start + batch_size, volumes))]
        for start in range(0, volumes, batch_size)
    )
    answers: list[Any] = []

    # Lightning's own collecting rebuilds each answer, which fails on frozen dataclasses.
    def collect(_trainer: Any, _module: Any, outputs: list[Any], *_batch: Any) -> None:
        answers.extend(outputs)
        bar.update(len(outputs))

    with (
        progress(None, task, total=volumes) as bar,
        quiet_trainer(device, LambdaCallback(on_predict_batch_end=collect)) as trainer,
    ):
        trainer.predict(module, batches, return_predictions=False)
    return answers
