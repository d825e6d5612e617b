"""The selected neuron's trace."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.backends.backend_qtagg import FigureCanvasQTAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from qtpy.QtCore import Qt

from cender.core.types import UNKNOWN
from cender.viewer.scene import COLOURS, SELECTED

BACKGROUND, FOREGROUND = "#262930", "#f0f1f2"


class TracePlot(FigureCanvasQTAgg):
    """A plot of one trace. Clicking on it goes to that volume."""

    def __init__(self, volumes: int, unit: str, go_to: Callable[[int], None]) -> None:
        super().__init__(Figure(figsize=(6, 1.6), facecolor=BACKGROUND))
        self.setMinimumHeight(130)
        self.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        axes = self._axes = self.figure.add_subplot(facecolor=BACKGROUND)
        axes.set_xlim(-0.5, volumes - 0.5)
        axes.set_xlabel("volume", color=FOREGROUND, fontsize=9, labelpad=1)
        axes.set_ylabel(unit, color=FOREGROUND, fontsize=9)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.tick_params(colors=FOREGROUND, labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set_color(FOREGROUND)
        (self.line,) = axes.plot([], [], ".-", color=COLOURS["tracked"], lw=1, markersize=3)
        on_axis = axes.get_xaxis_transform()
        (self._edited,) = axes.plot([], [], "^", color=COLOURS["yours"], transform=on_axis)
        self._cursor = axes.axvline(0, color=SELECTED, lw=1)
        self._title = axes.set_title("", color=FOREGROUND, fontsize=9, loc="left", pad=3)

        def on_click(event: Any) -> None:
            if event.xdata is not None:
                go_to(round(event.xdata))

        def on_resize(event: Any) -> None:
            # Matplotlib's own layout would double the time of each step through the volumes.
            width, height = self.figure.get_size_inches().clip(1.0)
            right, top = 1 - 0.15 / width, 1 - 0.25 / height
            self.figure.subplots_adjust(0.7 / width, 0.42 / height, right, top)

        self.mpl_connect("button_press_event", on_click)
        self.mpl_connect("resize_event", on_resize)
        self._shown: tuple[Any, ...] = (None,)

    def show_trace(
        self, traces: pd.DataFrame, id: int, t: int, edited: Collection[int], stale: bool
    ) -> None:
        """Show an id's trace, which is `stale` if its track was edited since it was measured."""
        if traces is self._shown[0] and (id, t, set(edited), stale) == self._shown[1:]:
            return
        self._shown = traces, id, t, set(edited), stale
        trace = traces.get(id, pd.Series(dtype=float)).dropna()
        if traces.empty:
            title = "There are no traces yet: Re-track measures them."
        elif id == UNKNOWN:
            title = "Select a neuron with an id to see its trace."
        elif stale:
            title = f"Neuron {id}, before you edited its track. Re-track measures it again."
        else:
            title = f"Neuron {id}" if len(trace) else f"Neuron {id} has no trace"
            title += ", as last tracked. Triangles mark edited volumes." * bool(edited)
        values = trace.reindex(traces.index) if len(trace) else trace  # with its gaps
        self.line.set_data(values.index, values.to_numpy())
        low, high = (trace.min(), trace.max()) if len(trace) else (0, 1)
        self._axes.set_ylim(np.array([-1, 1]) * max(0.12 * (high - low), 0.01) + [low, high])
        self._edited.set_data(list(edited), [0.04] * len(edited))
        self._cursor.set_xdata([t, t])
        self._title.set_text(title)
        self.draw_idle()
