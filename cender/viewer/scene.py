"""What napari draws: the images, and one volume's neurons. Positions here are x, y, z in µm."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from cender.config import Channels
from cender.core.edits import Neuron
from cender.core.types import UNKNOWN, Array, Recording
from cender.editing.refitting import to_covariance
from cender.editing.review import is_uncertain
from cender.tracking.edits import stack_positions
from cender.viewer.images import build_image_layers, get_layer_geometry

COLOURS = {"yours": "#35e08a", "tracked": "#56b4e9", "doubtful": "#ff9d2e", "no id": "#c9a0dc"}
SELECTED, FITTED, NOSE, VENTRAL = "#ffee33", "#ff5df1", "#ff5d5d", "#ffffff"
RING_SIZE = 3.0  # µm of a neuron's ring
SLICE_MARGIN = 1.6  # µm beyond a slice in which its neurons are shown
AXIS_LENGTH = 25.0  # µm
OUTLINE_SIGMAS = 1.0  # standard deviations at which an ellipsoid is drawn
MIN_ID_SPACING = 5.0  # µm between two ids
CLOSE_UP_WIDTH = 45.0  # µm across the canvas


def _categorise(neuron: Neuron) -> str:
    if neuron.id == UNKNOWN:
        return "no id"
    return "yours" if neuron.has_fixed_id else "doubtful" if is_uncertain(neuron) else "tracked"


class Scene:
    def __init__(self, viewer: Any, recording: Recording, channels: Channels) -> None:
        self.viewer, self._voxel = viewer, np.array(recording.voxel_size)
        self._last = np.array(recording.shape[:1:-1]) - 1
        self.images = [
            viewer.add_image(data, **it) for data, it in build_image_layers(recording, channels)
        ]
        placed = get_layer_geometry(recording, timed=False) | {"projection_mode": "all"}
        self._lines = viewer.add_vectors(
            name="fits and head",
            ndim=3,
            vector_style="line",
            opacity=1,
            **placed,
        )
        self.rings, self._highlights = (
            viewer.add_points(name=name, ndim=3, face_color="transparent", **placed)
            for name in ("neurons", "selection")
        )
        self._drawn: dict[int, Any] = {}
        self.layers = [*self.images, self._lines, self.rings, self._highlights]
        for layer in self.layers:
            layer.locked = True
            layer.editable = False  # napari's transform tool would slide an image off its rings
        viewer.layers.selection.active = self.images[0]
        viewer.canvas.overlays.scale_bar.visible = True
        viewer.dims.rollable = (False, True, True, True)  # showing time would read every volume
        self.project(True)

    @property
    def t(self) -> int:
        return round(self.viewer.dims.point[0])

    @property
    def _depth_axes(self) -> list[int]:
        """Of x, y and z, those that lie across the screen's plane."""
        return [3 - axis for axis in self.viewer.dims.not_displayed if axis]

    @property
    def is_flat(self) -> bool:
        return self.viewer.dims.ndisplay == 2 and len(self._depth_axes) == 1

    def project(self, projected: bool) -> None:
        """Show the brightest of all slices, or one."""
        self.projected = projected
        depths = self._last * self._voxel + SLICE_MARGIN
        margins = (
            0,
            *(depths[::-1] if projected else np.maximum(self._voxel[::-1] * 0.6, SLICE_MARGIN)),
        )
        for image in self.images:
            image.projection_mode = "max" if projected else "none"
        self.viewer.dims.margin_left = self.viewer.dims.margin_right = margins

    def go_to(self, t: int) -> None:
        self.viewer.dims.set_point(0, t)

    def step_slice(self, steps: int) -> None:
        for axis in self._depth_axes:
            self.viewer.dims.set_point(3 - axis, self._point[axis] + steps * self._voxel[axis])

    @property
    def _point(self) -> Array:
        return np.array(self.viewer.dims.point[:0:-1])

    def show_slice_of(self, position: Sequence[float]) -> None:
        for axis in self._depth_axes:
            nearest = round(position[axis] / self._voxel[axis]) * self._voxel[axis]
            self.viewer.dims.set_point(3 - axis, nearest)

    def look_at(self, positions: Array, width: float | None = None) -> None:
        """Centre the view on them, and zoom so that `width` µm fit."""
        camera, dims = self.viewer.scene.camera, self.viewer.dims
        centre = (positions.min(axis=0) + positions.max(axis=0)) / 2
        camera.center = tuple(centre[3 - axis] for axis in dims.displayed if axis)
        if width:
            camera.zoom = min(self.viewer.canvas.size) / width

    def keep_in_view(self, position: Sequence[float]) -> None:
        camera, displayed = self.viewer.scene.camera, self.viewer.dims.displayed
        if self.is_flat:
            offset = np.subtract([position[3 - axis] for axis in displayed], camera.center[-2:])
            if (np.abs(offset) * camera.zoom > 0.45 * np.array(self.viewer.canvas.size)).any():
                self.look_at(np.array([position]))

    def clip(self, positions: Array) -> Array:
        return np.clip(positions, 0, self._last * self._voxel)

    def from_world(self, world: Sequence[float]) -> Array:
        """The position at napari's cursor."""
        position = np.array(world[:0:-1], float)
        position[self._depth_axes] = self._point[self._depth_axes]
        return position

    def add_depth(self, position: Array, near: Sequence[float] | None = None) -> Array:
        """A projection has no depth, so take the brightest slice. A nudge keeps that of `near`."""
        position, (axis,) = self.clip(position), self._depth_axes
        if near is not None:
            position[axis] = near[axis]
        if self.projected and (near is None or np.linalg.norm(position - near) > RING_SIZE / 2):
            centre, reach = np.rint(position / self._voxel), np.rint(0.6 / self._voxel)
            window = [
                slice(int(max(c - r, 0)), int(c + r + 1))
                for c, r in zip(centre, reach, strict=True)
            ]
            window[axis] = slice(None)
            column = self.images[0].data.volume(self.t).T[tuple(window)]
            brightness = np.moveaxis(column, axis, 0).mean(axis=(1, 2))
            position[axis] = brightness.argmax() * self._voxel[axis]
        return position

    def measure_distances(self, neurons: Sequence[Neuron], position: Array) -> Array:
        """How far each neuron is from a click, on the screen; infinite if that misses it."""
        offsets = self.clip(stack_positions(neurons)) - position
        margins = np.array(self.viewer.dims.margin_left[:0:-1])[self._depth_axes]
        shown = (np.abs(offsets[:, self._depth_axes]) <= margins).all(axis=1)
        offsets[:, self._depth_axes] = 0
        gaps = np.linalg.norm(offsets, axis=1)
        return np.where(shown & (gaps <= 0.6 * RING_SIZE), gaps, np.inf)

    def _to_voxels(self, positions: Array) -> Array:
        # A point outside the image would shift the steps of napari's sliders.
        return (self.clip(np.reshape(positions, (-1, 3))) / self._voxel)[:, ::-1]

    def _put(self, layer: Any, positions: Array, sizes: Any, colours: list, words: list) -> None:
        layer.editable = False  # what napari's own tools do would not be saved
        if (content := (positions.tolist(), colours, words)) == self._drawn.get(id(layer)):
            return
        self._drawn[id(layer)] = content
        layer.data = self._to_voxels(positions)
        if len(words):
            layer.size = np.divide(sizes, self._voxel[0])
            layer.border_color, layer.border_width = (
                colours,
                0.09 if layer is self._highlights else 0.06,
            )
            layer.text = {
                "string": words,
                "color": colours,
                "size": 8 if layer is self.rings else 11,
                "anchor": "center",
                "translation": np.array([0, -0.9, 0.0]) * RING_SIZE / self._voxel[::-1],
            }

    def _select_legible(self, neurons: Sequence[Neuron]) -> Array:
        """In a projection, ids that would be printed over each other are left out."""
        legible = np.ones(len(neurons), bool)
        if self.projected:
            places = stack_positions(neurons)
            places[:, self._depth_axes] = 0
            crowded = (cdist(places, places) < MIN_ID_SPACING) & ~np.eye(len(places), dtype=bool)
            # Those that need attention are printed first.
            order = np.argsort(
                [_categorise(neuron) == "tracked" for neuron in neurons], kind="stable"
            )
            for index in order:
                if legible[index]:
                    legible[crowded[index]] = False
        return legible

    def draw_neurons(
        self, neurons: Sequence[Neuron], with_ids: bool, names: Mapping[int, str]
    ) -> None:
        legible = self._select_legible(neurons) & with_ids
        words = [
            names.get(n.id, str(n.id)) * (n.id != UNKNOWN and bool(it))
            for n, it in zip(neurons, legible, strict=True)
        ]
        colours = [COLOURS[_categorise(neuron)] for neuron in neurons]
        self._put(self.rings, stack_positions(neurons), RING_SIZE, colours, words)

    def _outline(self, neuron: Neuron) -> Array:
        """(K, 2, 3) ends of the segments around its ellipsoid's shadow on the screen."""
        assert neuron.ellipsoid
        plane = [axis for axis in range(3) if axis not in self._depth_axes][:2]
        sizes, directions = np.linalg.eigh(to_covariance(neuron.ellipsoid)[np.ix_(plane, plane)])
        angles, corners = np.linspace(0, 2 * np.pi, 21), np.tile(neuron.position, (21, 1))
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        corners[:, plane] += OUTLINE_SIGMAS * circle * np.sqrt(sizes.clip(0)) @ directions.T
        return np.stack([corners[:-1], corners[1:]], axis=1)

    def draw_overlays(
        self,
        neurons: Sequence[Neuron],
        selected: Sequence[float] | None,
        axes: Sequence[float] | None,
    ) -> None:
        """The selection's ring, the fitted ellipsoids, and the head's axes."""
        marks = [] if selected is None else [(selected, 1.25 * RING_SIZE, SELECTED, "")]
        lines = [(ends, FITTED) for n in neurons if n.ellipsoid for ends in self._outline(n)]
        if axes:
            origin, anterior, ventral = np.column_stack(
                [np.reshape(axes, (3, 2)), [self._point[2], 0, 0]]
            )
            for arm, colour, word in (
                (anterior, NOSE, "anterior"),
                (ventral / 2, VENTRAL, "ventral"),
            ):
                tip = origin + AXIS_LENGTH * arm
                marks.append((tip, 1.0, colour, word))
                lines.append((np.array([origin, tip]), colour))
        places, sizes, colours, words = ([mark[part] for mark in marks] for part in range(4))
        self._put(self._highlights, np.array(places), sizes, colours, words)
        if lines or len(self._lines.data):
            ends = self._to_voxels(np.array([line for line, _ in lines])).reshape(-1, 2, 3)
            self._lines.data = np.stack([ends[:, 0], ends[:, 1] - ends[:, 0]], axis=1)
        if lines:
            self._lines.edge_width = (0.6 if axes else 0.15) / self._voxel[0]
            self._lines.edge_color = [colour for _, colour in lines]

    def remove(self) -> None:
        for layer in self.layers:
            if layer in self.viewer.layers:
                self.viewer.layers.remove(layer)
