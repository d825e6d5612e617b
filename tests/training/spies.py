"""Modules and callbacks for other processes to import, which note what each of them does."""

import os
import signal
import time
from pathlib import Path

import numpy as np
import psutil
import torch
from pytorch_lightning import Callback

from cender.training.data import Examples, Rows, VolumeBatch
from cender.training.fit import fit
from cender.training.module import TrainableModule


class Spy(Callback):
    """Saves each process's batches, losses, sockets and last weights in `folder`."""

    def __init__(self, folder):
        self.folder, self.losses, self.rows, self.scored = Path(folder), [], [], 0

    def on_train_batch_end(self, trainer, module, outputs, batch, index):
        self.losses.append(outputs["loss"].item())
        self.rows.append(
            len(batch[0]) if torch.is_tensor(batch[0]) else sum(len(s[0]) for s in batch)
        )

    def on_validation_batch_end(self, *_):
        self.scored += 1

    def on_train_end(self, trainer, module):
        hosts = {socket.laddr.ip for socket in psutil.Process().net_connections()}
        weights = {name: weight.detach() for name, weight in module.named_parameters()}
        noted = {"losses": self.losses, "rows": self.rows, "scored": self.scored}
        noted |= {"weights": weights, "hosts": list(hosts)}
        torch.save(noted, self.folder / f"{module.part}-{trainer.global_rank}.pt")


class Line(TrainableModule):
    """Fits one number to its rows. Its `scores` are fixed, and its last process can go wrong."""

    part, group, method, batch_setting, min_rows = "line", "tracker", "cender", "the batch", 1

    def __init__(self, fault=None, scores=(0, 1, 0, -1), noise=1.0):
        super().__init__({}, None, None, None)
        self.weight = torch.nn.Parameter(torch.zeros(()))
        self.fault, self.planned, self.noise = fault, scores, noise

    def training_step(self, batch):
        if self.current_epoch == 2 and self.global_rank == self.trainer.world_size - 1:
            self.go_wrong()
        loss = (self.weight - batch[0] - self.noise * torch.rand(())).square().mean()
        self.log_loss(loss, len(batch[0]))
        return loss

    def go_wrong(self):
        if self.fault == "error":
            raise ValueError("two\nlines")
        if self.fault == "memory":
            raise torch.OutOfMemoryError("CUDA out of memory.")
        if self.fault == "death":
            os.kill(os.getpid(), signal.SIGKILL)
        if self.fault == "stall":
            time.sleep(600)
        if self.fault == "nan":
            self.weight.data.fill_(torch.nan)

    def validation_step(self, batch):
        assert self.weight.isfinite(), "the real modules' scoring cannot take NaN"

    def planned_score(self):
        return self.planned[self.current_epoch]

    def on_validation_epoch_end(self):
        self.log_validation(planned=float(self.planned_score()), weight=self.weight.item())

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05, momentum=0.5)


def fit_line(context, *callbacks, batch_size=5, **behaviour):
    line = Line(**behaviour)
    examples = Examples(Rows(np.arange(10, dtype="f4")), batch_size, [VolumeBatch()])
    fit(line, examples, len(line.planned), context, *callbacks)
    return line
