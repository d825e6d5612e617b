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
FINE_POINTS = 3 * (POINTS - 1) + 1  # places along the contour that an edge point can belong to
ROUNDS = 6
EDGE_RANGE = 3.0  # an edge that is further from the contour's counts less and less
SHADE_RANGE = 0.3  # likewise for a shade, as where the body crosses itself
RADIUS_SLACK = 0.7  # by which the body may be narrower than usual
INSIDE_WEIGHT, SHADE_WEIGHT, STRETCH_WEIGHT = 1.0, 20.0, 4.0  # an edge point's weight is 1
DAMPING = 0.05

_EYE = np.eye(POINTS)
_FINE_STEPS = np.linspace(0, POINTS - 1, FINE_POINTS)
_TO_FINE = np.array([np.interp(_FINE_STEPS, range(POINTS), row) for row in _EYE]).T
_LINKS, _BENDS = np.diff(_EYE, axis=0), np.diff(_EYE, 2, axis=0)


class BodyProfile(NamedTuple):
    length: float
    radii: Array  # (POINTS,) the same from either end
    shades: Array  # likewise, along the middle


class Residuals(NamedTuple):
    """One term of the energy of H contours: errors of weighted sums of points, along directions."""

    sums: Array  # (N, POINTS), or (H, N, POINTS)
    directions: Array  # (H, N), or (N,)
    errors: Array  # (H, N)
    weights: Array | float


def shape_change(contours: Array, before: Array) -> Array:
    """Sum the squared changes of the links, which a moving stage or crop does not affect."""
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
        """Assign each edge point to where a circle of the body would touch it from within."""
        fine, radii = contours @ _TO_FINE.T, _TO_FINE @ self.body.radii
        centres = silhouette.edges[:, None] - silhouette.normals[:, None] * radii
        gaps = centres.astype(np.complex64) - fine[:, None].astype(np.complex64)
        squares = gaps.real**2 + gaps.imag**2
        owners = squares.argmin(axis=2)
        gaps = np.take_along_axis(gaps, owners[..., None], 2)[..., 0]
        errors = np.abs(gaps / EDGE_RANGE) ** 2
        # Past a tip, an edge draws the contour on.
        at_tip = (owners == 0) | (owners == FINE_POINTS - 1)
        directions = np.where(at_tip, np.exp(1j * np.angle(gaps)), silhouette.normals)
        term = Residuals(
            _TO_FINE[owners], directions, -(gaps / directions).real, (1 + errors) ** -2
        )
        return term, EDGE_RANGE**2 * (errors / (1 + errors)).sum(axis=1)

    def _inside(self, contours: Array, silhouette: Silhouette) -> Residuals:
        depth, slope = _read_with_gradient(silhouette.depth, contours)
        lack = np.minimum(depth - self.body.radii + RADIUS_SLACK, 0)
        return Residuals(_EYE, slope, lack, INSIDE_WEIGHT * (lack < 0))

    def _shade(self, contours: Array, silhouette: Silhouette) -> Residuals:
        """Keep a pale tip from sinking into the body that it touches."""
        shade, slope = _read_with_gradient(silhouette.shade, contours)
        errors = shade - self.body.shades
        return Residuals(_EYE, slope, errors, SHADE_WEIGHT / (1 + np.abs(errors) / SHADE_RANGE))

    def _stretch(self, contours: Array) -> Residuals:
        links = np.diff(contours)
        errors = np.abs(links) - self.body.length / (POINTS - 1)
        return Residuals(_LINKS, np.exp(1j * np.angle(links)), errors, STRETCH_WEIGHT)

    def _terms(self, contours: Array, silhouette: Silhouette) -> tuple[list[Residuals], Array]:
        """Return the residuals, those of the edges first, and the edges' robust cost."""
        edges, edge_cost = self._edges(contours, silhouette)
        inside, shade = self._inside(contours, silhouette), self._shade(contours, silhouette)
        return [edges, inside, shade, self._stretch(contours)], edge_cost

    def costs(self, contours: Array, silhouette: Silhouette) -> Array:
        """Return the energy of each of H contours in this frame alone."""
        (_, *terms), edge_cost = self._terms(contours, silhouette)
        bending = (np.abs(np.diff(contours, 2)) ** 2).sum(axis=1)
        costs = edge_cost + self.settings.stiffness * bending
        return costs + sum((term.weights * term.errors**2).sum(axis=1) for term in terms)

    def fit(self, starts: Array, silhouette: Silhouette) -> Array:
        """Move each of (H, POINTS) contours to the nearest minimum by Gauss-Newton steps."""
        stiff = self.settings.stiffness * _BENDS.T @ _BENDS
        memory = self.settings.memory * _LINKS.T @ _LINKS
        internal = np.kron(np.eye(2), stiff + memory + DAMPING * _EYE)
        contours = starts
        for _ in range(ROUNDS):
            force = contours @ stiff + (contours - starts) @ memory
            gradient, hessian = np.hstack([force.real, force.imag])[..., None], internal
            for sums, directions, errors, weights in self._terms(contours, silhouette)[0]:
                parts = [sums * part[..., None] for part in (directions.real, directions.imag)]
                rows = np.concatenate(parts, axis=2)
                weighted = (rows * np.asarray(weights)[..., None]).swapaxes(1, 2)
                gradient = gradient + weighted @ errors[..., None]
                hessian = hessian + weighted @ rows
            steps = np.linalg.solve(hessian, gradient)[..., 0]
            contours = contours - steps[:, :POINTS] - 1j * steps[:, POINTS:]
        return contours
