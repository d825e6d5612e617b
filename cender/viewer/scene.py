"""What napari draws: the images, and one volume's neurons. Positions here are x, y, z in µm."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from cender.config import Channels
from cender.core.edits import Neuron
from cender.core.results import MeanImage
from cender.core.types import UNKNOWN, Array, Recording
from cender.editing.refitting import to_covariance
from cender.editing.review import is_uncertain
from cender.tracking.edits import stack_positions
from cender.viewer.images import build_image_layers, describe_mean_layer, get_layer_geometry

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
        self._recording = recording
        self.mean: MeanImage | None = None  # while that is shown in place of the recording
        self._mean_layer: Any = None
        self._hidden: list[Any] = []
        channel_layers = build_image_layers(recording, channels)
        self.images = [viewer.add_image(data, **options) for data, options in channel_layers]
        geometry = get_layer_geometry(recording.voxel_size, timed=False) | {
            "projection_mode": "all"
        }
        self._lines = viewer.add_vectors(
            name="fits and head", ndim=3, vector_style="line", opacity=1, **geometry
        )
        self.rings, self._highlights = (
            viewer.add_points(name=name, ndim=3, face_color="transparent", **geometry)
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
    def _step(self) -> Array:
        """The voxel size of the image that is shown."""
        return np.array(self.mean.voxel_size) if self.mean else self._voxel

    @property
    def _extent(self) -> Array:
        shape = self.mean.image.shape if self.mean else self._recording.shape[2:]
        return (np.array(shape[::-1]) - 1) * self._step

    def show_mean(self, mean: MeanImage | None) -> None:
        """Show a mean image in place of the recording, or with None the recording again."""
        layers, old = self.viewer.layers, self._mean_layer
        # Its layer exists only meanwhile, since even a hidden one would stretch napari's sliders.
        self.mean, self._mean_layer = mean, None
        if old is not None:
            self.layers.remove(old)  # first, or the window would take it for the session's end
            layers.remove(old)
        for image in self._hidden:
            image.visible = True
        self._hidden = [image for image in self.images if image.visible and mean]
        for image in self._hidden:
            image.visible = False
        if mean:
            self._mean_layer = self.viewer.add_image(mean.image, **describe_mean_layer(mean))
            layers.move(len(layers) - 1, layers.index(self._lines))
            self._mean_layer.locked, self._mean_layer.editable = True, False
            self.layers.append(self._mean_layer)
        layers.selection.active = self._mean_layer if mean else self.images[0]
        self._drawn.clear()
        self.project(self.projected)

    @property
    def _depth_axes(self) -> list[int]:
        """Which of x, y and z are perpendicular to the screen."""
        return [3 - axis for axis in self.viewer.dims.not_displayed if axis]

    @property
    def is_flat(self) -> bool:
        return self.viewer.dims.ndisplay == 2 and len(self._depth_axes) == 1

    def project(self, projected: bool) -> None:
        """Show the maximum projection of all slices, or a single slice."""
        self.projected = projected
        depths = np.array([span.stop for span in self.viewer.dims.range[1:]]) + SLICE_MARGIN
        margins = depths if projected else np.maximum(self._step[::-1] * 0.6, SLICE_MARGIN)
        for image in [self._mean_layer] if self.mean else self.images:
            image.projection_mode = "max" if projected else "none"
        self.viewer.dims.margin_left = self.viewer.dims.margin_right = (0, *margins)

    def go_to(self, t: int) -> None:
        self.viewer.dims.set_point(0, t)

    def step_slice(self, steps: int) -> None:
        for axis in self._depth_axes:
            self.viewer.dims.set_point(3 - axis, self._point[axis] + steps * self._step[axis])

    @property
    def _point(self) -> Array:
        return np.array(self.viewer.dims.point[:0:-1])

    def show_slice_of(self, position: Sequence[float]) -> None:
        for axis in self._depth_axes:
            nearest = round(position[axis] / self._step[axis]) * self._step[axis]
            self.viewer.dims.set_point(3 - axis, nearest)

    def look_at(self, positions: Array, width: float | None = None) -> None:
        """Centre the view on the positions, and zoom so that `width` µm fit."""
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
        return np.clip(positions, 0, self._extent)

    def from_world(self, world: Sequence[float]) -> Array:
        """Convert napari's cursor coordinates to a position in the current slice."""
        position = np.array(world[:0:-1], float)
        position[self._depth_axes] = self._point[self._depth_axes]
        return position

    def add_depth(self, position: Array, near: Sequence[float] | None = None) -> Array:
        """In a projection, put a position in its brightest slice, unless it is close to `near`."""
        position, (axis,) = self.clip(position), self._depth_axes
        if near is not None:
            position[axis] = near[axis]
        if self.projected and (near is None or np.linalg.norm(position - near) > RING_SIZE / 2):
            centre, reach = np.rint(position / self._voxel), np.rint(0.6 / self._voxel)
            starts, stops = (centre - reach).clip(0).astype(int), (centre + reach + 1).astype(int)
            window = list(map(slice, starts, stops))
            window[axis] = slice(None)
            column = self.images[0].data.volume(self.t).T[tuple(window)]
            brightness = np.moveaxis(column, axis, 0).mean(axis=(1, 2))
            position[axis] = brightness.argmax() * self._voxel[axis]
        return position

    def measure_distances(self, neurons: Sequence[Neuron], position: Array) -> Array:
        """Return each neuron's distance from a click on the screen; infinite if that misses it."""
        offsets = self.clip(stack_positions(neurons)) - position
        margins = np.array(self.viewer.dims.margin_left[:0:-1])[self._depth_axes]
        shown = (np.abs(offsets[:, self._depth_axes]) <= margins).all(axis=1)
        offsets[:, self._depth_axes] = 0
        distances = np.linalg.norm(offsets, axis=1)
        return np.where(shown & (distances <= 0.6 * RING_SIZE), distances, np.inf)

    def _to_voxels(self, positions: Array) -> Array:
        # A point outside the image would shift the steps of napari's sliders.
        return (self.clip(np.reshape(positions, (-1, 3))) / self._voxel)[:, ::-1]

    def _fill(self, layer: Any, positions: Array, sizes: Any, colours: list, texts: list) -> None:
        layer.editable = False  # what napari's own tools do would not be saved
        if (content := (positions.tolist(), colours, texts)) == self._drawn.get(id(layer)):
            return
        self._drawn[id(layer)] = content
        layer.data = self._to_voxels(positions)
        if len(texts):
            layer.size = np.divide(sizes, self._voxel[0])
            layer.border_color = colours
            layer.border_width = 0.06 if layer is self.rings else 0.09
            layer.text = {
                "string": texts,
                "color": colours,
                "size": 8 if layer is self.rings else 11,
                "anchor": "center",
                "translation": np.array([0, -0.9, 0.0]) * RING_SIZE / self._voxel[::-1],
            }

    def _select_legible(self, neurons: Sequence[Neuron]) -> Array:
        """Select the ids to print. In a projection, those that would overlap are left out."""
        legible = np.ones(len(neurons), bool)
        if self.projected:
            places = stack_positions(neurons)
            places[:, self._depth_axes] = 0
            crowded = (cdist(places, places) < MIN_ID_SPACING) & ~np.eye(len(places), dtype=bool)
            # Those that need attention are printed first.
            is_tracked = [_categorise(neuron) == "tracked" for neuron in neurons]
            for index in np.argsort(is_tracked, kind="stable"):
                if legible[index]:
                    legible[crowded[index]] = False
        return legible

    def draw_neurons(self, neurons: list[Neuron], with_ids: bool, names: Mapping[int, str]) -> None:
        legible = self._select_legible(neurons) & with_ids
        texts = [
            names.get(n.id, str(n.id)) * (n.id != UNKNOWN and bool(shown))
            for n, shown in zip(neurons, legible, strict=True)
        ]
        colours = [COLOURS[_categorise(neuron)] for neuron in neurons]
        self._fill(self.rings, stack_positions(neurons), RING_SIZE, colours, texts)

    def _trace_outline(self, neuron: Neuron) -> Array:
        """Return (K, 2, 3) ends of the segments that outline a neuron's ellipsoid on the screen."""
        assert neuron.ellipsoid
        plane = [axis for axis in range(3) if axis not in self._depth_axes][:2]
        sizes, directions = np.linalg.eigh(to_covariance(neuron.ellipsoid)[np.ix_(plane, plane)])
        angles, corners = np.linspace(0, 2 * np.pi, 21), np.tile(neuron.position, (21, 1))
        circle = np.column_stack([np.cos(angles), np.sin(angles)])
        corners[:, plane] += OUTLINE_SIGMAS * circle * np.sqrt(sizes.clip(0)) @ directions.T
        return np.stack([corners[:-1], corners[1:]], axis=1)

    def draw_overlays(
        self, neurons: list[Neuron], selected: Sequence[float] | None, axes: Sequence[float] | None
    ) -> None:
        """Draw the selection's ring, the fitted ellipsoids, and the head's axes."""
        rings = [] if selected is None else [(selected, 1.25 * RING_SIZE, SELECTED, "")]
        lines = [(ends, FITTED) for n in neurons if n.ellipsoid for ends in self._trace_outline(n)]
        if axes:
            depths = [self._point[2], 0, 0]
            origin, anterior, ventral = np.column_stack([np.reshape(axes, (3, 2)), depths])
            arms = (anterior, NOSE, "anterior"), (ventral / 2, VENTRAL, "ventral")
            for arm, colour, text in arms:
                tip = origin + AXIS_LENGTH * arm
                rings.append((tip, 1.0, colour, text))
                lines.append((np.array([origin, tip]), colour))
        places, sizes, colours, texts = ([ring[part] for ring in rings] for part in range(4))
        self._fill(self._highlights, np.array(places), sizes, colours, texts)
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
