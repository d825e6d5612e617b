"""What the recognizer and the detectors share as Lightning modules."""

import logging
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Self

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler
from torchmetrics import Metric

from cender.config import flatten_settings, load_config, refuse_fixed_settings
from cender.core.errors import CenderError, one_line
from cender.core.methods import MethodSettings, StoredModel, Weights
from cender.core.paths import PathLike, as_path
from cender.core.targets import OWN_PARTS, TARGET, describe_object
from cender.store.model import ModelFolder, add_to_model, merge_splits
from cender.training.data import Origin
from cender.training.devices import fused_step_ignores_overflow

OptimizerFactory = Callable[[Iterator[nn.Parameter]], Any]
SCORE = "validation/score"  # every module's main score, so that one callback can serve them all
# Of a design, what its examples do not depend on.
NETWORK_SETTINGS = {"network", "width", "channels", "d", "s", "scale_features"}

log = logging.getLogger(__name__)


class HitRate(Metric):
    """The hits out of all that were counted, over all volumes and processes."""

    higher_is_better = True
    hits: Tensor
    counted: Tensor

    def __init__(self, shape: tuple[int, ...] = ()) -> None:
        super().__init__()
        for name in ("hits", "counted"):
            self.add_state(name, torch.zeros(shape, dtype=torch.long), "sum")

    def count(self, hits: Any, counted: Any) -> None:
        # Not in place: a test leaves inference tensors behind, which a later fit cannot change.
        self.hits = self.hits + torch.as_tensor(hits, device=self.device)
        self.counted = self.counted + torch.as_tensor(counted, device=self.device)

    def compute(self) -> Tensor:
        return self.hits / self.counted.clamp(min=1)


class TrainableModule(LightningModule):
    """A network with its loss and optimizer, each of which may be the user's own.

    Its constructor never builds a `_target_`, since its arguments may come from a checkpoint.
    """

    part: ClassVar[str]  # of a model folder
    group: ClassVar[str]  # of settings: detector or tracker
    method: ClassVar[str]  # its name in that group
    batch_setting: ClassVar[str]  # the setting that error messages tell the user to change
    min_rows: ClassVar[int] = 2  # of a batch in each process, which batch normalisation needs

    def __init__(
        self,
        settings: Mapping[str, Any],
        network: nn.Module | None,
        loss: Callable[..., Tensor] | None,
        optimizer: OptimizerFactory | None,
    ) -> None:
        super().__init__()
        typed, given = self.read_settings(settings), (network, loss, optimizer)
        if network is None and isinstance(typed.network, dict):
            raise CenderError(
                f"This {self.part} needs the network {typed.network[TARGET]}; build one, and give "
                "it as network=."
            )
        own = dict(zip(OWN_PARTS, given, strict=True))
        named = {key for key in OWN_PARTS if isinstance(getattr(typed, key), dict)}
        new = {k: describe_object(v) for k, v in own.items() if v is not None and k not in named}
        self._missing = sorted(key for key in named if own[key] is None)
        self.settings: Any = typed.model_copy(update=new)
        self.preset: str = settings.get("preset", "default")
        self._own_optimizer = optimizer
        self.scores: dict[str, float] = {}  # of the last validation
        self.split: dict[str, list[Any]] = {}  # the volumes that it has been trained on
        self.log_prefix = ""  # for loggers that several parts share

    @classmethod
    def read_settings(cls, settings: Mapping[str, Any]) -> Any:
        """Return this method's section of the settings, which the verbs give already checked."""
        if isinstance(typed := settings.get(cls.group), MethodSettings):
            return typed
        overrides = {cls.group: cls.method} | dict(flatten_settings(settings))
        if (typed := getattr(load_config(overrides), cls.group)).name != cls.method:
            raise CenderError(f"{cls.__name__} is {cls.group}={cls.method}, not {typed.name}.")
        return typed

    def record_arguments(self, **arguments: Any) -> None:
        """Keep the plain values from which `load_from_checkpoint` builds the module again."""
        settings = {"preset": self.preset, self.group: self.settings.model_dump(mode="json")}
        self.hparams.update(settings | arguments)

    @classmethod
    def read_arguments(cls, model: StoredModel) -> dict[str, Any]:
        """Return what the constructor needs, beside the settings, to take a model's weights."""
        return {}

    @classmethod
    def from_model(
        cls,
        folder: PathLike,
        *,
        network: nn.Module | None = None,
        loss: Callable[..., Tensor] | None = None,
        optimizer: OptimizerFactory | None = None,
        **settings: Any,
    ) -> Self:
        """Load this part of a model folder. As with a checkpoint, it is in training mode.

        Args:
            folder: A folder from `cender train` or `save_model`.
            network: A new instance of the user's own network, if the model was trained with one.
            loss: As for the constructor.
            optimizer: As for the constructor.
            **settings: As for the constructor, except those that training has fixed.

        Returns:
            The module, with the model's design and weights.
        """
        model = ModelFolder.open(as_path(folder))
        if cls.part not in model or (cls.group == "detector" and model.detector_name != cls.method):
            raise CenderError(f"{model.folder} has no {cls.__name__}; give a model that has one.")
        preset = {"preset": model.manifest.get("preset", "default")}
        asked = cls.read_settings(preset | settings)
        typed = model.restore_design(
            cls.part, asked, network=model.read_design(cls.part, asked).network
        )
        refuse_fixed_settings(cls.group, dict(flatten_settings(settings)), asked, typed)
        arguments = cls.read_arguments(model) | preset | settings | {cls.group: typed}
        module = cls(network=network, loss=loss, optimizer=optimizer, **arguments)
        module.load_weights(model)
        module.split = model.manifest.get("volumes", {})
        return module

    def load_weights(self, model: StoredModel) -> None:
        own = {key: value for key, value in self.state_dict().items() if key.startswith("loss.")}
        model.load(self.part, lambda tensors: self.load_state_dict(tensors | own))

    def save_model(self, folder: PathLike, overwrite: bool = False) -> None:
        """Save the module into a new or existing model folder, for `model=` of any verb.

        Args:
            folder: The model folder. Its other part, detector or recognizer, stays.
            overwrite: Whether this part may be replaced if the folder already has it.
        """
        add_to_model(as_path(folder), self.to_weights(), self.preset, self.split, overwrite)

    def to_weights(self) -> dict[str, Weights]:
        raise NotImplementedError

    def pack(self, **facts: Any) -> dict[str, Weights]:
        """Return the weights, with the design, `facts` and validation scores for model.yaml."""
        fixed = set(self.settings.design.model_fields)
        design = self.settings.model_dump(mode="json", include=fixed, exclude_defaults=True)
        scores = {k: round(score, 4) for k, score in self.scores.items() if k not in facts}
        tensors = {k: v.cpu() for k, v in self.state_dict().items() if not k.startswith("loss.")}
        return {self.part: Weights({"design": design, **facts, "validation": scores}, tensors)}

    def _log_for_all(self, name: str, value: Tensor | float, **options: Any) -> None:
        self.log(self.log_prefix + name, value, **options)
        if self.log_prefix:  # callbacks find it by the same name as with a plain trainer
            self.log(name, value, logger=False, **options)

    def log_loss(self, loss: Tensor, rows: int) -> None:
        """Add a step's loss to the epoch's mean over the rows of all processes."""
        options = {"on_step": False, "on_epoch": True, "sync_dist": True, "prog_bar": True}
        self._log_for_all("loss", loss, batch_size=rows, **options)

    def log_validation(self, **scores: float) -> None:
        """Log an epoch's scores, of which the first is the main one."""
        for name, score in scores.items():
            self._log_for_all(f"validation/{name}", score)
        self.log(SCORE, next(iter(scores.values())), logger=False, prog_bar=True)
        if self.trainer.state.fn == "fit" and not self.trainer.sanity_checking:
            self.scores = scores

    def default_optimizer(self) -> Optimizer:
        raise NotImplementedError

    def build_schedule(self, optimizer: Optimizer, steps: float) -> LRScheduler | None:
        """Return the rate's schedule over the trainer's `steps`, which may be infinite."""
        raise NotImplementedError

    def build_optimizer(self) -> Any:
        if self._own_optimizer is None:
            return self.default_optimizer()
        try:
            return self._own_optimizer(self.parameters())
        except (TypeError, ValueError) as error:
            raise CenderError(
                f"{self.settings.optimizer[TARGET]} cannot be built ({one_line(error)}); check its "
                "arguments, and that it takes the parameters as its first."
            ) from None

    def configure_optimizers(self) -> Any:
        optimizer = self.build_optimizer()
        if not isinstance(optimizer, Optimizer):  # in one of Lightning's forms, with its schedule
            return optimizer
        steps = self.trainer.estimated_stepping_batches
        if not (schedule := self.build_schedule(optimizer, steps if steps > 0 else torch.inf)):
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def adopt_origin(self, origin: Origin) -> None:
        """Note the volumes that are learned from, and refuse examples made for another design."""
        for key in sorted(self.settings.design.model_fields.keys() - NETWORK_SETTINGS):
            if getattr(origin.settings, key, None) != getattr(self.settings, key):
                raise CenderError(
                    f"The examples were made for another {self.group}.{key}; give the DataModule "
                    "the module's settings, or give it to `fit` as datamodule=."
                )
        self.split = merge_splits(self.split, origin.split)

    def on_train_start(self) -> None:
        dataset = getattr(self.trainer.train_dataloader, "dataset", None)
        if origin := getattr(dataset, "origin", None):
            self.adopt_origin(origin)
        if fused_step_ignores_overflow(self.device):
            for optimizer in self.trainer.optimizers:  # the gradient scaler then skips such steps
                vars(optimizer).pop("_step_supports_amp_scaling", None)
        for part in self._missing:
            name = getattr(self.settings, part)[TARGET]
            log.warning("No %s= is given, so the built-in one replaces %s.", part, name)
        for logger in self.loggers:
            logger.log_hyperparams(self.hparams)  # type: ignore[arg-type]

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint |= {"scores": self.scores, "split": self.split}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.scores, self.split = (
            checkpoint["scores"],
            merge_splits(self.split, checkpoint["split"]),
        )
        for key in list(checkpoint["state_dict"]):
            if key.startswith("loss.") and "loss" in self._missing:
                del checkpoint["state_dict"][key]
