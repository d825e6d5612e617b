"""animal.pt: what a model knows of its animal, as named tensors (docs/files.md)."""

from dataclasses import fields

import numpy as np
import torch
from torch import Tensor

from cender.core.types import Points
from cender.identity.animal import Animal
from cender.identity.census import Census
from cender.identity.shape import Shape

CENSUS_ARRAYS = ["ids", "vectors", "lone_offsets", "lone_vectors"]
SHAPE_FIELDS = [field.name for field in fields(Shape)]


def animal_tensors(animal: Animal) -> dict[str, Tensor]:
    census, labelled = animal.census, animal.labelled
    arrays = {
        **{name: getattr(census, name) for name in CENSUS_ARRAYS},
        **{name: getattr(census.shape, name) for name in SHAPE_FIELDS},
        "usual_fit": np.float64(census.usual_fit),
        "volumes": animal.volumes,
        "labelled_sizes": [len(points) for points in labelled],
        "labelled_positions": np.vstack([points.positions for points in labelled]),
        "labelled_ids": np.concatenate([points.ids for points in labelled]),
    }
    return {name: torch.from_numpy(np.array(array)) for name, array in arrays.items()}


def animal_from(tensors: dict[str, Tensor]) -> Animal:
    arrays = {name: tensor.numpy() for name, tensor in tensors.items()}
    shape = Shape(*(arrays[name] for name in SHAPE_FIELDS))
    census = Census(
        shape=shape,
        usual_fit=float(arrays["usual_fit"]),
        **{name: arrays[name] for name in CENSUS_ARRAYS},
    )
    ends = np.cumsum(arrays["labelled_sizes"])[:-1]
    positions, ids = (np.split(arrays[f"labelled_{name}"], ends) for name in ("positions", "ids"))
    return Animal(census, list(map(Points, positions, ids)), int(arrays["volumes"]))
