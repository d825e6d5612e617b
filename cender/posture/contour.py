"""An open active contour with the body's length and widths, fitted to a silhouette.

Only the edges that show pull on it, so where the body touches itself its stiffness, its length and
its last shape decide. Lengths are pixels of the scaled image, and points x + iy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cender.core.types import Array
from cender.posture.settings import CentrelineSettings
from cender.posture.silhouettes import Silhouette

POINTS = 31
FINE_POINTS = 3 * (POINTS - 1) + 1  # places along the contour that an edge can belong to
ROUNDS = 6
EDGE_RANGE = 3.0  # an edge that is further from the contour's counts less and less
SHADE_RANGE = 0.3  # likewise for a shade, as where the body crosses itself
RADIUS_SLACK = 0.7  # by which the body may be narrower than usual
INSIDE_WEIGHT, SHADE_WEIGHT, STRETCH_WEIGHT, DAMPING = (
    1.0,
    20.0,
    4.0,
    0.05,
)  # weights, beside 1 for each edge

_EYE = np.eye(POINTS)
_TO_FINE = np.array(
    [np.interp(np.linspace(0, POINTS - 1, FINE_POINTS), range(POINTS), e) for e in _EYE]
).T
_LINKS, _BENDS = np.diff(_EYE, axis=0), np.diff(_EYE, 2, axis=0)


class BodyProfile(NamedTuple):
    length: float
    radii: Array  # (POINTS,) the same from either end
    shades: Array  # likewise, along the middle


class Residuals(NamedTuple):
    """Errors along directions, of weighted sums of the points of each of H contours."""

    sums: Array  # (N, POINTS), or (H, N, POINTS)
    directions: Array  # (H, N), or (N,)
    errors: Array  # (H, N)
    weights: Array | float


def shape_change(contours: Array, before: Array) -> Array:
    """The sum of squared changes of the links, which a moving stage or crop does not affect."""
    return (np.abs(np.diff(contours - before)) ** 2).sum(axis=-1)


def _read_with_gradient(read: Callable[[Array], Array], contours: Array) -> tuple[Array, Array]:
    here, right, left, down, up = read(contours + np.array([0, 1, -1, 1j, -1j])[:, None, None] / 2)
    return here, right - left + 1j * (down - up)


@dataclass(frozen=True)
class ContourModel:
    body: BodyProfile
    settings: CentrelineSettings
    typical_cost: float = 0.0  # of a free animal

    def _edges(self, contours: Array, silhouette: Silhouette) -> tuple[Residuals, Array]:
        """Each edge belongs where a circle of the body would touch it from within."""
        fine, radii = contours @ _TO_FINE.T, _TO_FINE @ self.body.radii
        centres = silhouette.edges[:, None] - silhouette.normals[:, None] * radii
        gaps = centres.astype(np.complex64) - fine[:, None].astype(np.complex64)
        squares = gaps.real**2 + gaps.imag**2
        owners = squares.argmin(axis=2)
        gaps = np.take_along_axis(gaps, owners[..., None], 2)[..., 0]
        misfits = np.abs(gaps / EDGE_RANGE) ** 2
        # Past a tip, an edge draws the contour on.
        at_tip = (owners == 0) | (owners == FINE_POINTS - 1)
        directions = np.where(at_tip, np.exp(1j * np.angle(gaps)), silhouette.normals)
        pull = Residuals(
            _TO_FINE[owners], directions, -(gaps / directions).real, (1 + misfits) ** -2
        )
        return pull, EDGE_RANGE**2 * (misfits / (1 + misfits)).sum(axis=1)

    def _inside(self, contours: Array, silhouette: Silhouette) -> Residuals:
        depth, slope = _read_with_gradient(silhouette.depth, contours)
        lack = np.minimum(depth - self.body.radii + RADIUS_SLACK, 0)
        return Residuals(_EYE, slope, lack, INSIDE_WEIGHT * (lack < 0))

    def _shade(self, contours: Array, silhouette: Silhouette) -> Residuals:
        """Keeps a pale tip from sinking into the body that it touches."""
        shade, slope = _read_with_gradient(silhouette.shade, contours)
        errors = shade - self.body.shades
        return Residuals(_EYE, slope, errors, SHADE_WEIGHT / (1 + np.abs(errors) / SHADE_RANGE))

    def _pulls(self, contours: Array, silhouette: Silhouette) -> list[Residuals]:
        return [
            self._inside(contours, silhouette),
            self._shade(contours, silhouette),
            self._stretch(contours),
        ]

    def _stretch(self, contours: Array) -> Residuals:
        links = np.diff(contours)
        errors = np.abs(links) - self.body.length / (POINTS - 1)
        return Residuals(_LINKS, np.exp(1j * np.angle(links)), errors, STRETCH_WEIGHT)

    def costs(self, contours: Array, silhouette: Silhouette) -> Array:
        """(H,) the energy of each contour in this frame alone."""
        pulls = self._pulls(contours, silhouette)
        bending = (np.abs(np.diff(contours, 2)) ** 2).sum(axis=1)
        costs = self._edges(contours, silhouette)[1] + self.settings.stiffness * bending
        return costs + sum((pull.weights * pull.errors**2).sum(axis=1) for pull in pulls)

    def fit(self, starts: Array, silhouette: Silhouette) -> Array:
        """(H, POINTS) contours, each moved to the nearest minimum by Gauss-Newton steps."""
        stiff = self.settings.stiffness * _BENDS.T @ _BENDS
        steady = self.settings.memory * _LINKS.T @ _LINKS
        internal = np.kron(np.eye(2), stiff + steady + DAMPING * _EYE)
        contours = starts
        for _ in range(ROUNDS):
            force = contours @ stiff + (contours - starts) @ steady
            slopes, curvatures = np.hstack([force.real, force.imag])[..., None], internal
            for sums, directions, errors, weights in (
                self._edges(contours, silhouette)[0],
                *self._pulls(contours, silhouette),
            ):
                parts = [sums * part[..., None] for part in (directions.real, directions.imag)]
                rows = np.concatenate(parts, axis=2)
                weighted = (rows * np.asarray(weights)[..., None]).swapaxes(1, 2)
                slopes = slopes + weighted @ errors[..., None]
                curvatures = curvatures + weighted @ rows
            steps = np.linalg.solve(curvatures, slopes)[..., 0]
            contours = contours - steps[:, :POINTS] - 1j * steps[:, POINTS:]
        return contours
