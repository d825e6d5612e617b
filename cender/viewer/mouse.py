"""Clicks and drags on the canvas."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cender.viewer.commands import Commands

LEFT_BUTTON = 1
LEAST_DRAG = 4  # pixels; a hand moves a little during a click


def dragging(commands: Commands, viewer: Any, event: Any) -> Iterator[None]:
    """napari resumes this at each move of the mouse, and once more at its release."""
    scene = commands.scene
    if event.button != LEFT_BUTTON or event.modifiers or not scene.is_flat:
        return
    pressed, start = np.array(event.pos), scene.under(event.position)
    neurons, selected = commands.neurons, commands.selected
    # Only a neuron that is already selected moves, so that panning cannot displace one.
    grip = None
    if commands.tool == "select" and selected is not None:
        held = np.isfinite(scene.reaches(neurons, start)[selected])
        grip = neurons[selected].position - start if held else None
    draws, dragged, t = commands.tool == "head", False, commands.t
    camera, could_pan = viewer.scene.camera, viewer.scene.camera.mouse_pan
    camera.mouse_pan = could_pan and grip is None and not draws
    try:
        yield
        while event.type == "mouse_move":
            dragged = dragged or np.abs(event.pos - pressed).max() >= LEAST_DRAG
            if dragged and grip is not None:
                commands.draw_marks(scene.under(event.position) + grip)
            elif dragged and draws:
                commands.draw_marks(None, commands.axes_towards(start, scene.under(event.position)))
            yield
    finally:
        camera.mouse_pan = could_pan
    end = scene.under(event.position)
    if commands.t != t:
        commands.view_changed()
    elif not dragged:
        commands.perform(commands.click, start)
    elif grip is not None:
        commands.perform(commands.drop, end + grip)
    elif draws:
        commands.perform(commands.set_axes, commands.axes_towards(start, end))
