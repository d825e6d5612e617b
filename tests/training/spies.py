"""Modules for other processes to import, which note what each of them does."""

import os
import signal
import time

import psutil
import torch

from cender.detection.dense.module import DenseDetector
from cender.detection.multifield.module import MultiFieldDetector
from cender.tracking.recognizer.module import Recognizer
from cender.training.module import BestEpochModule


class Spy:
    """Saves each process's losses, sockets and last weights in the folder `notes`."""

    losses = ()

    def on_train_batch_end(self, outputs, *_):
        self.losses += (outputs["loss"].item(),)

    def on_train_end(self):
        hosts = {socket.laddr.ip for socket in psutil.Process().net_connections()}
        noted = {"losses": self.losses, "weights": dict(self.state_dict()), "hosts": list(hosts)}
        torch.save(noted, self.notes / f"{self.global_rank}-of-{self.trainer.world_size}.pt")


class DenseSpy(Spy, DenseDetector):
    pass


class MultifieldSpy(Spy, MultiFieldDetector):
    pass


class RecognizerSpy(Spy, Recognizer):
    def configure_optimizers(self):
        # Adam would blow up rounding errors, and would hide a gradient of the wrong size.
        return torch.optim.SGD(self.parameters(), 0.02)


class Line(BestEpochModule):
    """Fits noisy rows, and scores best in its second epoch. The last process can go wrong."""

    def __init__(self, fault=None):
        super().__init__()
        self.weight, self.fault = torch.nn.Parameter(torch.zeros(())), fault

    def training_step(self, batch):
        if self.current_epoch == 2 and self.global_rank == self.trainer.world_size - 1:
            self.go_wrong()
        loss = (self.weight - batch[0] - torch.rand(())).square().mean()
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

    def validation_step(self, batch):
        self.track_best(-abs(self.current_epoch - 1), {"weight": self.weight.item()})

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05, momentum=0.5)
