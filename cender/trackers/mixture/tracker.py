"""tracker=mixture: follows the nuclei of one volume through the images of a restrained animal."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from cender.core.errors import CenderError
from cender.core.types import Array, Points
from cender.identity.assignment import Identities
from cender.traces.settings import TraceSettings
from cender.trackers.mixture.pursuit import Pursuit
from cender.trackers.mixture.settings import MixtureSettings
from cender.trackers.protocol import Followed, Frame, Optics


def _finite(volume: Array) -> Array:
    if volume.dtype.kind != "f" or (finite := np.isfinite(volume)).all():
        return volume
    return np.where(finite, volume, np.median(volume[finite]) if finite.any() else 0)


@dataclass(frozen=True)
class MixtureTracker:
    settings: MixtureSettings

    def measures(self, traces: TraceSettings) -> bool:
        return traces.method == "fit" and traces.aperture == "sphere"

    def follow(self, frames: Iterable[Frame], optics: Optics) -> Iterator[Followed]:
        pursuit = None
        for frame in frames:
            images = [_finite(image) for image in frame.images]
            if pursuit is None:
                assert frame.marks is not None
                pursuit = Pursuit(self.settings, optics, images[0], frame.marks)
            else:
                pursuit.advance(images[0], frame.marks or Points.none())
            yield pursuit.followed(images, self.measures(optics.traces))

    def identify(self, volumes: Sequence[Points], rng: np.random.Generator) -> list[Identities]:
        raise CenderError(
            "tracker=mixture fits the images, which a table lacks; use `cender run "
            "input=RECORDING tracker=mixture`, with neurons=TABLE to start from your own neurons. "
            "For a table alone, leave out tracker=, or use tracker=cpd."
        )
