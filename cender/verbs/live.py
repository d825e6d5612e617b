"""cender.Live"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from cender.config import load_config
from cender.core.errors import CenderError
from cender.core.paths import PathLike
from cender.core.results import Finding
from cender.core.types import Array
from cender.inputs.recording import open_recording
from cender.pipeline.check import require_trained_channel
from cender.pipeline.live import LiveRun, plan_live_run
from cender.pipeline.methods import MethodLoader
from cender.verbs._arguments import expand_arguments
from cender.verbs._job import start_job

USUAL_CHANNELS = 4  # at most
ABOUT_FILES = {"input", "out", "axes"}  # ignored in a config, which may serve other verbs too
ADVICE = "push each volume as a (C, Z, Y, X) array that is cut and turned as you need it."


class Live:
    """Ids and activity for each volume as it comes, for closed-loop experiments.

    The first `live.learn_from` volumes teach it the animal, and the last of those pushes takes
    some seconds. Until then, the tables are empty unless a `model` of this animal gives the ids.

    Args:
        model: A folder from `train`. Without it, the ids are learned from the first volumes.
        **settings: `voxel_size`, and any others that `cender watch --help` lists, except those
            that concern files.

    Examples:
        >>> live = cender.Live(voxel_size=(0.3, 0.3, 1.5))
        >>> table = live.push(np.zeros((2, 18, 64, 64)))
        >>> list(table)
        ['id', 'x', 'y', 'z', 'confidence', 'activity', 'flag']
    """

    def __init__(self, model: PathLike | None = None, **settings: Any) -> None:
        given = expand_arguments("watch", settings | ({"model": model} if model else {}))
        if not settings.keys().isdisjoint(ABOUT_FILES):
            raise CenderError(f"Live does not take {min(settings.keys() & ABOUT_FILES)}=; {ADVICE}")
        methods = MethodLoader(given.pop("model", None))
        given = {key: value for key, value in given.items() if key not in ABOUT_FILES}
        with start_job("watch", given, methods.choices) as job:
            if changed := [
                key
                for key, value in load_config().reading
                if value != getattr(job.config.reading, key)
            ]:
                raise CenderError(f"Live does not take reading.{changed[0]}=; {ADVICE}")
            if job.config.voxel_size is None:
                raise CenderError("Live needs voxel_size=(x, y, z) in µm.")
            self._plan = plan_live_run(job, methods)
        self._config = job.config.model_copy(update={"axes": "TCZYX"})
        self._run: LiveRun | None = None
        self._count, self._shape = 0, tuple[int, ...]()

    @property
    def has_learned(self) -> bool:
        """Whether the animal has been learned, so that each push is now quick."""
        return self._run is not None and self._run.has_learned

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What the check of the acquisition found in the volumes that were learned from."""
        return self._run.findings if self._run else ()

    def push(self, volume: Array) -> pd.DataFrame:
        """Find, identify and measure the neurons of the next volume.

        Args:
            volume: A (C, Z, Y, X) array, or (Z, Y, X) for one channel. It may be reused at once.

        Returns:
            A row for each neuron that was found, with `id`, `x`, `y`, `z` in µm, `confidence`,
            and `activity`: ΔR/R0 against the baseline so far. Where that is NaN, `flag` says why.
        """
        volume = np.asarray(volume)
        if volume.ndim not in (3, 4):
            raise CenderError(f"push takes one (C, Z, Y, X) volume, not the shape {volume.shape}.")
        shape = (1, *volume.shape)[-4:]
        if shape[0] > max(shape[1], USUAL_CHANNELS):
            raise CenderError(
                f"This volume would have {shape[0]} channels of {shape[1]} slice(s); push takes "
                "(C, Z, Y, X), so give volume.swapaxes(0, 1)."
            )
        if self._run and shape != self._shape:
            raise CenderError(
                f"This volume has the shape {shape}, but the first had {self._shape}; make a new "
                "Live for a new recording."
            )
        with open_recording(volume.reshape(1, *shape), self._config) as recording:
            if self._run is None:
                recording = replace(recording, name="the live recording")
                require_trained_channel(self._plan.trained_channel, self._plan.job, recording)
                self._run, self._shape = LiveRun(self._plan, recording), shape
            channels = [recording.read(0, channel) for channel in range(recording.channels)]
        t, self._count = self._count, self._count + 1
        return self._run.push(t, channels)[t]
