"""What every detector offers, and how one finds the animal's neurons in a whole volume."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Protocol

from cender.core.limits import require_few_neurons
from cender.core.types import Array, Points, VoxelSize
from cender.head.search import fill_padding, find_head_axes, find_search_areas, weigh_neurons
from cender.head.settings import HeadSettings


class Finder(Protocol):
    def find(self, volume: Array, voxel: VoxelSize, hull: Array) -> Points:
        """The nuclei, with their regions, in and around a convex area of a (Z, Y, X) volume.

        It is called from several threads at once.
        """


def detect_volume(volume: Array, voxel: VoxelSize, finder: Finder, head: HeadSettings) -> Points:
    volume = fill_padding(volume)
    areas = (finder.find(volume, voxel, hull) for hull in find_search_areas(volume, voxel, head))
    return select_animal(areas, volume, voxel, head)


def select_animal(
    areas: Iterable[Points], volume: Array, voxel: VoxelSize, head: HeadSettings
) -> Points:
    """Those of the best area, given the nuclei found in each."""
    animal, best = Points.none(), 0.0
    for found in areas:
        require_few_neurons(len(found))
        shares = weigh_neurons(found.positions, volume, voxel, head)
        if shares.sum() > best:
            animal, best = found.select(shares > 0), shares.sum()
    if not len(animal):
        return animal
    return replace(animal, axes=find_head_axes(animal.positions, volume, voxel, head))
