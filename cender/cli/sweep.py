"""cender VERB -m: Hydra's multirun, with each job in a numbered folder of out=."""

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


def sweep(
    perform: Callable[[dict[str, Any]], Any], paths: dict[str, Any], words: list[str]
) -> None:
    if "out" not in paths:
        raise CenderError("-m needs out=, the folder that gets a numbered folder for each job.")
    out = Path(paths["out"]).expanduser()

    @hydra.main(str(CONF), "config", version_base="1.3")
    def job(_: DictConfig) -> Any:
        state = HydraConfig.get()
        folder = {"out": out / str(state.job.num)}
        return perform(paths | folder | parse_settings(state.overrides.task))

    # Through the environment, the folder's name never meets Hydra's grammar.
    environment = {"CENDER_SWEEP_FOLDER": str(out), "HYDRA_FULL_ERROR": "1"}
    own = [
        "hydra.sweep.dir=${oc.env:CENDER_SWEEP_FOLDER}",
        "hydra.output_subdir=null",
        "hydra/job_logging=none",
    ]
    try:
        with (
            patch.dict(os.environ, environment),
            patch.object(sys, "argv", ["cender", "-m", *own, *words]),
        ):
            job()
    except HydraException as error:
        raise CenderError(f"The sweep is not valid: {str(error).splitlines()[0]}") from None
