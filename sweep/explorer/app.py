"""One browser tab's explorer."""

import contextlib
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from bokeh import events, layouts, models

from . import charts, views
from .cell import CellPanel
from .source import Source
from .views import Frame, View

_NONE = "(none)"
_LOOK_EVERY = 1.0  # seconds, at a store that may be filling
_MOST_CELLS_KEPT = 2**22  # in the frames that have been read


class App:
    """Menus and sliders on the left, the map in the middle, and the cell that was clicked on the right."""

    def __init__(self, source: Source, first: View, document: Any) -> None:
        self.source = source
        self.view = first
        self.document = document
        self.ds = source.ds
        self.frames: dict[str, Frame] = {}
        self.clicked: tuple[int, int] | None = None
        self.is_building = False  # so that our own changes to the menus are not taken for the user's
        self.has_replayed = False
        self.next_look = 0.0
        self.progress = charts.text()
        self.problem = charts.text(color="#D55E00")
        self.command = charts.code()
        self.choices = {
            role: models.Select(title=label, width=220, name=role)
            for role, label in (("variable", "Variable"), ("x", "Across"), ("y", "Up"))
        }
        for choice in self.choices.values():
            choice.on_change("value", lambda attr, old, new: self._choose())
        self.sliders = layouts.column()
        self.picture = layouts.column(sizing_mode="stretch_width")
        self.cell = CellPanel(source)
        middle = layouts.column(self.picture, self.command, sizing_mode="stretch_width")
        panels = layouts.row(
            layouts.column(*self.choices.values(), self.sliders), middle, self.cell.layout, sizing_mode="stretch_width"
        )
        heading = charts.heading(source.heading)
        document.add_root(layouts.column(heading, self.progress, self.problem, panels, sizing_mode="stretch_width"))
        document.title = f"{source.ds.attrs.get('name', 'sweep')}: ecosweep"
        self._build()
        if source.path:
            document.add_periodic_callback(self._follow, int(1000 * _LOOK_EVERY))

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        """Bokeh would only log an error, and leave the page as it was."""
        try:
            self.problem.text = ""
            self.document.hold("combine")  # so that the page is laid out once
            yield
        except Exception as error:
            self.problem.text = f"This cannot be shown: {error}"
        finally:
            self.document.unhold()

    def _frame(self) -> Frame:
        key = repr(self.view)
        if key not in self.frames:
            if sum(frame.value.size for frame in self.frames.values()) > _MOST_CELLS_KEPT:
                self.frames.clear()
            self.frames[key] = views.frame(self.ds, self.view)
        return self.frames[key]

    def _build(self) -> None:
        """The widgets and the chart, for another variable or other axes."""
        ds = self.ds
        view = self.view
        self.clicked = None
        dims = views.dimensions(ds, view.variable)
        options = {
            "variable": views.variables(ds),
            "x": [*dims, *views.sampled(ds)] or [_NONE],
            "y": [_NONE, *(dim for dim in dims if dim != view.x)],
        }
        self.is_building = True
        for role, choice in self.choices.items():
            choice.update(options=options[role], value=getattr(view, role) or _NONE)
        self.is_building = False
        self.sliders.children = [self._slider(dim, i) for dim, i in view.at.items() if ds.sizes[dim] > 1]
        with self._reporting():
            self.picture.children = []
            self.chart = charts.Chart(ds, view, self._frame())
            self.chart.figure.on_event(events.Tap, self._click)
            self.picture.children = [self.chart.figure]
            self._describe()

    def _slider(self, dim: str, position: int) -> Any:
        def slide(attr: str, old: Any, new: Any) -> None:
            self.view = replace(self.view, at=self.view.at | {dim: round(new)})
            self._show()

        slider, box = charts.slider(dim, views.words(self.ds[dim].values), position)
        slider.on_change("value_throttled", slide)
        return box

    def _choose(self) -> None:
        if not self.is_building:
            variable, x, y = (choice.value for choice in self.choices.values())
            self.view = View.of(self.ds, variable, x, "" if y == _NONE else y, self.view.at)
            self._build()

    def _describe(self) -> None:
        frame = self._frame()
        notes = [self.source.progress]
        for why, runs in (("failed", frame.failed), ("unfinished", frame.unfinished)):
            if runs.any():
                notes.append(f"{int(runs.sum()):,} {why} in this view")
        self.progress.text = "; ".join(notes + self.chart.notes([frame]))
        self.command.text = self.view.command(self.ds, self.source.path)

    def _show(self) -> None:
        with self._reporting():
            self.chart.show(self._frame())
            self._describe()
            self._open_cell()

    def _click(self, event: Any) -> None:
        with self._reporting():
            self.clicked = self.chart.place(event.x, event.y, self._frame())
            self._open_cell()

    def _open_cell(self) -> None:
        """The first replay has to compile, so the page gets what is stored before it."""
        if self.clicked is None:
            return
        variable = self.view.variable
        at = self.view.cell(self.ds, *self.clicked)
        self.chart.mark(*self.clicked, self._frame())
        self.cell.describe(variable, at)

        if self.has_replayed:
            self.cell.replay(variable, at)
            return

        def replay() -> None:
            self.has_replayed = True
            with self._reporting():
                self.cell.replay(variable, at)

        self.document.add_timeout_callback(replay, 20)

    def _follow(self) -> None:
        """A large store is looked at less often, so that the page still answers."""
        if (began := time.monotonic()) < self.next_look:
            return
        try:
            self.source.refresh()
        except Exception as error:
            self.problem.text = f"The store cannot be read now: {error}"
        if self.source.ds is not self.ds:
            before = self.ds
            self.ds = self.source.ds
            self.frames.clear()
            if before.attrs.get("request") == self.ds.attrs.get("request"):
                self._show()
            else:  # it was extended, or replaced
                view = self.view
                variable = view.variable if view.variable in self.ds else None
                self.view = View.of(self.ds, variable, view.x, view.y or "", view.at)
                self._build()
        self.next_look = began + 5 * (time.monotonic() - began)
