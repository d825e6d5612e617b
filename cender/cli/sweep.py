"""cender VERB -m: Hydra's multirun, with each job in a numbered folder of out=."""

import logging
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig

from cender.cli.arguments import parse_settings
from cender.core.errors import CenderError
from cender.core.resources import CONF
from cender.pipeline.config import load_config

log = logging.getLogger(__name__)


def sweep(
    perform: Callable[[dict[str, Any]], Any], paths: dict[str, Any], words: list[str]
) -> None:
    if "out" not in paths:
        raise CenderError("-m needs out=, the folder that gets a numbered folder for each job.")
    out = Path(paths["out"]).expanduser()
    # Hydra makes the folder before it looks at the settings, so they are checked here first.
    load_config(parse_settings((w for w in words if not w.startswith("hydra")), sweeping=True))

    @hydra.main(str(CONF), "config", version_base="1.3")
    def job(_: DictConfig) -> Any:
        state = HydraConfig.get()
        folder = {"out": out / str(state.job.num)}
        log.info("Job %s: %s", state.job.num, " ".join(state.overrides.task))
        return perform(paths | folder | parse_settings(state.overrides.task))

    # Through the environment, the folder's name never meets Hydra's grammar.
    environment = {"CENDER_SWEEP_FOLDER": str(out), "HYDRA_FULL_ERROR": "1"}
    own = [
        "hydra.sweep.dir=${oc.env:CENDER_SWEEP_FOLDER}",
        "hydra.output_subdir=null",
        "hydra/job_logging=none",
        "hydra/hydra_logging=none",
    ]
    # Which detector a setting belongs to is decided in each job, so Hydra must let it through.
    words = [f"++{word}" if word.startswith("detector.") else word for word in words]
    try:
        with (
            patch.dict(os.environ, environment),
            patch.object(sys, "argv", ["cender", "-m", *own, *words]),
        ):
            job()
    except HydraException as error:
        raise CenderError(f"The sweep is not valid: {str(error).splitlines()[0]}") from None
