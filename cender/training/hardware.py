"""Which devices and processes train, as options for Lightning's trainer."""

import difflib
import inspect
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment, SLURMEnvironment
from pytorch_lightning.utilities import rank_zero_only

from cender.core.errors import CenderError
from cender.core.targets import TARGET, instantiate_within
from cender.training import devices
from cender.training.callbacks import (
    AtomicCheckpointIO,
)
from cender.training.ddp import SpawnStrategy
from cender.training.trainer import build_trainer, patch_environment

RESERVED_OPTIONS = {
    "callbacks": "give them as callbacks.NAME._target_",
    "logger": "give it as logger._target_",
    "enable_checkpointing": "checkpoints are needed to resume, and are removed afterwards",
}


@dataclass(frozen=True)
class Hardware:
    """What trains: `device=` and `ddp.processes`, with the user's `trainer.*` over them."""

    device: torch.device
    processes: int = 1
    options: Mapping[str, Any] = field(default_factory=dict)

    @cached_property
    def is_launched_by_lightning(self) -> bool:
        """Whether each process runs the whole command, as under srun or torchrun."""
        options = self.options
        if options.get("strategy", "auto") not in ("auto", "ddp", "ddp_spawn"):
            return True
        is_one_of_many = "LOCAL_RANK" in os.environ or (
            SLURMEnvironment.detect() and os.environ["SLURM_NTASKS"] != "1"
        )
        is_asked = not {"devices", "num_nodes", "strategy"}.isdisjoint(options)
        return options.get("num_nodes", 1) != 1 or (is_asked and is_one_of_many)

    @property
    def _own_options(self) -> dict[str, Any]:
        """Configs written for other projects often name Lightning's Trainer itself."""
        options = self.options.items()
        return {k: v for k, v in options if k != TARGET or not str(v).endswith(".Trainer")}

    def _check_options(self) -> None:
        known = list(inspect.signature(Trainer).parameters)
        for key in self._own_options:
            if key in RESERVED_OPTIONS:
                raise CenderError(f"trainer.{key} cannot be set; {RESERVED_OPTIONS[key]}.")
            if key not in known:
                similar = difflib.get_close_matches(key, known, 1)
                hint = f"did you mean trainer.{similar[0]}?" if similar else "see its manual."
                raise CenderError(f"Lightning's Trainer has no option {key}; {hint}")
        if self.processes > 1 and "devices" in self.options:
            raise CenderError("ddp.processes and trainer.devices both count processes; give one.")

    def trainer_options(self) -> dict[str, Any]:
        self._check_options()
        options, chosen = instantiate_within(self._own_options), self.device
        if options.get("accelerator") == "auto":  # Lightning would take even an unusable GPU
            del options["accelerator"]
        elif options.get("accelerator") in ("cpu", "mps"):
            chosen = torch.device(options["accelerator"])
        defaults, used = (
            devices.trainer_options(chosen),
            devices.list_devices(chosen, self.processes),
        )
        if len(used) > 1:
            defaults["devices"] = [d.index for d in used] if chosen.type == "cuda" else len(used)
        plugins = options.pop("plugins", None) or []
        plugins = [AtomicCheckpointIO(), *(plugins if isinstance(plugins, list) else [plugins])]
        options = defaults | options | {"plugins": plugins}
        if not self.is_launched_by_lightning:
            # No other processes than ours, whatever a cluster's variables suggest.
            plugins.append(LightningEnvironment())
            count = build_trainer([], options | {"strategy": "auto", "logger": False}).num_devices
            options["strategy"] = SpawnStrategy() if count > 1 else "auto"
        # PyTorch can synchronise batch normalisation on CUDA alone.
        is_shared = options.get("strategy") != "auto" and options["accelerator"] in ("cuda", "gpu")
        return {"sync_batchnorm": is_shared} | options

    def _build_idle_trainer(self) -> Trainer:
        return build_trainer([], self.trainer_options() | {"logger": False})

    def is_first_process(self) -> bool:
        """Check the options, and say whether this process is the one that writes the results."""
        with self.ranked():
            return self._build_idle_trainer().is_global_zero

    def describe_devices(self) -> list[str]:
        """Describe this machine's devices that train. Lightning knows, as `options` may choose."""
        with self.ranked():
            strategy = self._build_idle_trainer().strategy
        used = getattr(strategy, "parallel_devices", None) or [strategy.root_device]
        return list(dict.fromkeys(map(devices.describe_device, used)))

    @contextmanager
    def ranked(self) -> Iterator[None]:
        """Make this process the first, unless it is one of several that were launched to train.

        Lightning takes the rank from a cluster's variables, even if its tasks are separate jobs.
        """
        if self.is_launched_by_lightning:
            yield
            return
        state: Any = rank_zero_only
        guessed, state.rank = state.rank, 0
        try:
            with patch_environment({"NODE_RANK": "0", "LOCAL_RANK": "0"}):
                yield
        finally:
            state.rank = guessed
