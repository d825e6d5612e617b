"""What each verb takes. It imports nothing heavy, so that --help is quick."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cender.core.errors import CenderError

COMMON_SETTINGS = (
    "preset",
    "voxel_size",
    "axes",
    "rate",
    "channels",
    "reading",
    "device",
    "seed",
    "overwrite",
    "progress",
)
DETECTION = ("batch_size", "head", "detector", "merge", "network")
LIGHTNING = ("trainer", "callbacks", "logger", "network", "loss", "optimizer")
FOLLOWING = ("follow", "detect_every")
CHUNKS = ("chunk_size", "cluster")

RECORDING_HELP = "a recording (a file, folder or glob)"
MODEL_HELP = "a folder from `cender train`; without it, the shipped weights"
OUT_HELP = "the folder to write"
TABLE_HELP = "a table, or another program's labels"
LABELS_HELP = "the table from `cender view`, or other labels: anchors that correct earlier ids"
# Listed with the paths, so that it too is taken as typed.
HEADS = {"table.heads": " a folder of LabelMe head corrections"}
CALIBRATIONS = {
    "traces.beads": " a table of the same beads in both channels",
    "traces.control": " results of an animal with one fluorophore, to estimate bleed-through",
}
NAMES_HELP = (
    "what `cender name` wrote, or a table of id,name; by default those in the results folder"
)
ATLAS_HELP = "a folder from `cender atlas`, or a table; the shipped head by default"
NAMING = ("mirrored", "naming")
CONFIG = {"config": "a YAML file of settings, or a folder whose recorded settings are repeated"}
# Taken as typed. Hydra would refuse Zoé or a comma in these, and take 1.10 for a number.
NWB_TEXTS = ("subject_id", "strain", "indicator", "description", "experimenter", "institution")
TEXT_KEYS = {*(f"nwb.{key}" for key in (*NWB_TEXTS, "species")), "wandb.group"}
NAME_KEYS = {"reading.dataset", "reading.channel_files"}  # which may be lists
DEMO_FOLDER = "cender-demo"


@dataclass(frozen=True)
class Verb:
    summary: str
    example: str
    required: dict[str, str]  # paths, with what each is
    optional: dict[str, str]
    specific: tuple[str, ...] = ()  # settings beside the common ones
    common: tuple[str, ...] = COMMON_SETTINGS

    @property
    def settings(self) -> tuple[str, ...]:
        return (*self.common, *self.specific)

    @property
    def paths(self) -> dict[str, str]:
        return self.required | self.optional | CONFIG


VERBS = {
    "demo": Verb(
        "Simulate a crawling worm, run the whole pipeline on it, and score the result.",
        "out=demo",
        {},
        {"out": f"{OUT_HELP}; {DEMO_FOLDER} by default"},
        ("volumes", "simulation", *DETECTION, "tracker", *FOLLOWING, "traces", "evaluation"),
    ),
    "info": Verb(
        "Print a recording's axes, shape, voxel size and channels, and check its acquisition.",
        "input=worm.tif",
        {"input": RECORDING_HELP},
        {},
    ),
    "check_device": Verb(
        "Check that a GPU gives the CPU's results, and print the speed of each.",
        "input=worm.tif device=cuda",
        {},
        {
            "input": f"{RECORDING_HELP}, whose first volumes are used; simulated by default",
            "model": MODEL_HELP,
        },
        (*DETECTION, "tracker", "follow"),
    ),
    "simulate": Verb(
        "Write a simulated recording with its labels and true activity.",
        "volumes=100 seed=1 out=simulated",
        {"out": OUT_HELP},
        {},
        ("volumes", "simulation"),
    ),
    "train": Verb(
        "Train a detector and a recognizer on labelled volumes. Run it again to resume.",
        "input=worm.tif labels=labels.csv out=model",
        {
            "input": f"{RECORDING_HELP}, or a points table with ids (trains the recognizer)",
            "out": OUT_HELP,
        },
        {"labels": f"the recording's points or regions: {TABLE_HELP}", **HEADS},
        ("table", "training", "ddp", "head", "detector", "merge", "tracker", "wandb", *LIGHTNING),
    ),
    "detect": Verb(
        "Find the neurons in each volume.",
        "input=worm.tif out=detected",
        {"input": RECORDING_HELP, "out": OUT_HELP},
        {"model": MODEL_HELP},
        (*DETECTION, *CHUNKS),
    ),
    "track": Verb(
        "Give each neuron its identity. Ids in the input stay as they are.",
        "input=detected model=model out=tracked",
        {"input": f"a results folder, {TABLE_HELP}", "out": OUT_HELP},
        {"labels": LABELS_HELP, "model": MODEL_HELP, **HEADS},
        ("table", "tracker", "network"),
    ),
    "extract": Verb(
        "Measure the activity of identified neurons.",
        "input=worm.tif neurons=tracked out=traces",
        {
            "input": RECORDING_HELP,
            "neurons": "a points table with ids or a results folder",
            "out": OUT_HELP,
        },
        CALIBRATIONS,
        ("table", "traces", "batch_size", *CHUNKS),
    ),
    "run": Verb(
        "Detect, track and extract, and write a report.",
        "input=worm.tif model=model out=results",
        {"input": f"{RECORDING_HELP}, or several as [a.tif,b.tif]", "out": OUT_HELP},
        {
            "model": MODEL_HELP,
            "neurons": " earlier results or a table, to track and measure without detecting",
            "labels": LABELS_HELP,
            "neuropal": " the same animal's NeuroPAL image, or its table, to name the neurons",
            "atlas": f"with neuropal=: {ATLAS_HELP}",
            **CALIBRATIONS,
        },
        ("table", *DETECTION, "tracker", *FOLLOWING, "traces", *CHUNKS, *NAMING),
    ),
    "watch": Verb(
        "Follow a recording while the microscope writes it, and end with the usual results.",
        "input=todays_worm out=results",
        {"input": "the folder, or a glob, that the image files appear in", "out": OUT_HELP},
        {"model": MODEL_HELP, **CALIBRATIONS},
        (*DETECTION, "tracker", "follow", "traces", "live"),
    ),
    "name": Verb(
        "Give cell names, such as AVAL, to the nuclei of a head. Names in the input are kept.",
        "input=nuclei.csv out=named",
        {"input": "a table of x,y,z and any r,g,b; a NeuroPAL image; or results", "out": OUT_HELP},
        {
            "atlas": ATLAS_HELP,
            "neuropal": " with results: the same animal's NeuroPAL image, or its table",
            "names": NAMES_HELP,
            "recording": " of the results, if it has been moved",
            "model": f"for an image: {MODEL_HELP}",
        },
        (*NAMING, "table", *DETECTION),
    ),
    "atlas": Verb(
        "Build an atlas for `cender name` from your own animals, or tune an atlas to them.",
        "input=animals.csv tune=shipped out=my_atlas",
        {"input": "a table of animal,name,x,y,z and any r,g,b", "out": OUT_HELP},
        {
            "tune": "`shipped`, or an atlas folder: it keeps its cells, and adapts to yours",
            "finer_head": " with preset=paper: a table of heads, to align into the whole body's",
            "finer_tail": " the same for tails",
        },
        ("table", "matcher"),
    ),
    "straighten": Verb(
        "Straighten the nuclei of a whole worm along its outline, and scale it to 800 µm.",
        "input=nuclei.csv recording=body.tif out=straight",
        {"input": TABLE_HELP, "recording": "an image that shows the whole body", "out": OUT_HELP},
        {},
        ("table", "nose"),
    ),
    "centreline": Verb(
        "Find the body's centreline in each frame of a behaviour movie.",
        "input=behaviour.avi out=posture",
        {
            "input": "a movie of the whole animal: a video, or images as for a recording",
            "out": OUT_HELP,
        },
        {},
        ("centreline",),
    ),
    "behaviour": Verb(
        "Derive velocity, curvature and an ethogram from centrelines or from a stage log.",
        "input=posture out=behaviour",
        {
            "input": "a folder from `cender centreline`, a table of t,point,x,y, or of seconds,x,y",
            "out": OUT_HELP,
        },
        {
            "frame_times": " a table of t,seconds for the centrelines' frames",
            "map": "a folder from `cender unbend`, whose clock is used",
        },
        ("ethogram",),
        ("rate", "overwrite", "progress"),
    ),
    "correlate": Verb(
        "Find the neurons whose activity goes with each measure of behaviour.",
        "input=results behaviour=behaviour out=results",
        {
            "input": "results, or their traces.csv",
            "behaviour": " what `cender behaviour` wrote, or a table of t or seconds and measures",
            "out": OUT_HELP,
        },
        {
            "times": "a table of t,seconds for the volumes; by default those of the results",
            "names": NAMES_HELP,
            "recording": " of the results, if it has been moved",
        },
        ("correlation",),
        ("rate", "overwrite", "progress"),
    ),
    "unbend": Verb(
        "Straighten a recording slice by slice along the centrelines, for any detector.",
        "input=worm.tif centrelines=posture pairs=pairs.csv out=straight",
        {
            "input": RECORDING_HELP,
            "centrelines": " a folder from `cender centreline`, or a table of t,point,x,y",
            "pairs": "a table of points that both cameras see: behaviour_x,behaviour_y,x,y",
            "out": OUT_HELP,
        },
        {
            "times": "a table of t,seconds or t,slice,seconds for the recording",
            "frame_times": " a table of t,seconds for the behaviour movie",
        },
        ("unbend",),
    ),
    "rebend": Verb(
        "Map the neurons of a straightened recording back to the raw one.",
        "input=results map=straight out=raw",
        {
            "input": f"a results folder, {TABLE_HELP}",
            "map": "the folder from `cender unbend`",
            "out": OUT_HELP,
        },
        {},
        ("table",),
    ),
    "view": Verb(
        "Look at the neurons in napari, correct them, and label volumes.",
        "input=results",
        {"input": f"a results folder, or {RECORDING_HELP}"},
        {
            "recording": " of the results, if it has been moved",
            "neurons": " of the recording: results or a table; without it, they are detected",
            "labels": "the table of your edits; NAME-labels.csv beside the input by default",
            "names": NAMES_HELP,
            "model": MODEL_HELP,
            **CALIBRATIONS,
        },
        ("table", *DETECTION, "tracker", *FOLLOWING, "traces"),
    ),
    "evaluate": Verb(
        "Score results against labels, in the labelled volumes.",
        "input=results labels=labels.csv model=model",
        {"input": "a results folder or a table", "labels": TABLE_HELP},
        {
            "model": "leaves out the volumes that it was trained on, and adds the paper's top-1",
            "out": "a folder for scores.json",
            **HEADS,
        },
        ("table", "evaluation", "tracker", "network"),
    ),
    "benchmark": Verb(
        "Regenerate the published tables and our comparisons. Run it again to resume.",
        "parts=paper data=data out=bench",
        {"out": OUT_HELP},
        {"data": "the folder of data sets (see docs/data.md); CENDER_DATA or data by default"},
        ("parts", "quick", "seeds", "tracker"),
        ("overwrite",),
    ),
    "export": Verb(
        "Write results as NWB, ZephIR, CeNDeR JSON, MATLAB or a label image.",
        "input=results format=nwb out=exported",
        {"input": f"a results folder, {TABLE_HELP}", "out": OUT_HELP},
        {
            "recording": " gives the shape and voxel size, and ZephIR's data.h5",
            "names": NAMES_HELP,
            "behaviour": " as for `cender correlate`; by default what that wrote into the results",
            **HEADS,
        },
        ("table", "format", "mask_radius", "nwb"),
    ),
}
PATH_KEYS = {key for verb in VERBS.values() for key in verb.paths}


def require_paths(verb: str, arguments: Mapping[str, Any]) -> None:
    for key, meaning in VERBS[verb].required.items():
        if arguments.get(key) is None:
            raise CenderError(f"{verb} needs {key}=, {meaning}.")


def is_path_argument(key: str) -> bool:
    """Some paths, such as `traces.beads`, are settings instead."""
    return key in PATH_KEYS and "." not in key
