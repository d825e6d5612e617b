"""What every detector offers, and how one finds the animal's neurons in a whole volume."""

from dataclasses import replace
from typing import Protocol

from cender.core.types import Array, Points, VoxelSize
from cender.head.padding import without_padding
from cender.head.search import animals_axes, animals_share, search_areas
from cender.head.settings import HeadSettings


class Finder(Protocol):
    def find(self, volume: Array, voxel: VoxelSize, hull: Array) -> Points:
        """The nuclei, with their regions, in and around a convex area of a (Z, Y, X) volume.

        It is called from several threads at once.
        """


def neurons_in(volume: Array, voxel: VoxelSize, finder: Finder, head: HeadSettings) -> Points:
    volume, animal, best = without_padding(volume), Points.none(), 0.0
    for hull in search_areas(volume, voxel, head):
        found = finder.find(volume, voxel, hull)
        shares = animals_share(found.positions, volume, voxel, head)
        if shares.sum() > best:
            animal, best = found.only(shares > 0), shares.sum()
    if not len(animal):
        return animal
    return replace(animal, axes=animals_axes(animal.positions, volume, voxel, head))
