"""Builds one self-contained HTML page of text, tables and charts. All text is escaped."""

import html
import math
from collections.abc import Mapping, Sequence
from datetime import datetime
from itertools import cycle
from typing import Any

from plotly.offline import get_plotlyjs  # type: ignore[import-untyped]

from app.files import templates
from app.model.arrays import Floats

MAX_MARKERS = 40
Numbers = Sequence[float | None] | Floats
Positions = Sequence[float] | Sequence[str] | Sequence[datetime] | Floats

PALETTE = ("#0b6bcb", "#e08a00", "#0f9d76", "#c2479b", "#7a5cd0", "#d1483b", "#3aa7c9", "#8a7a2e")
POLICY_COLOURS = {
    "lyapunov": PALETTE[0],
    "lyapunov-paper": PALETTE[1],
    "mpc": PALETTE[2],
    "mpc-paper": PALETTE[3],
    "greedy": "#8c96a3",
    "offline": "#1b2430",
}


class Page:
    """A page under construction. Add blocks in reading order, then call `html`."""

    def __init__(self, title: str) -> None:
        self._title = title
        self._blocks: list[dict[str, Any]] = []

    def heading(self, text: str) -> None:
        self._blocks.append({"kind": "heading", "text": text})

    def paragraph(self, text: str, *, lead: bool = False) -> None:
        self._blocks.append({"kind": "paragraph", "text": text, "lead": lead})

    def table(self, columns: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
        """Add a table. Cells are shown as given, and the first column names the row."""
        self._blocks.append({"kind": "table", "columns": columns, "rows": rows})

    def lines(
        self,
        title: str,
        x: Positions,
        series: Mapping[str, Numbers],
        *,
        x_title: str = "",
        y_title: str = "",
        log_x: bool = False,
        steps: bool = False,
        hidden: Sequence[str] = (),
        level: tuple[str, float] | None = None,
    ) -> None:
        """Add a line chart, in which None and NaN are gaps.

        `hidden` series show once they are clicked in the legend. `level` is a dashed horizontal
        line. Times are shown as local wall-clock times, and all charts over time zoom together.
        """
        style = {
            "type": "scatter",
            "mode": "lines" if steps or len(x) > MAX_MARKERS else "lines+markers",
            "line": {"width": 1.6, "shape": "hv" if steps else "linear"},
        }
        layout = self._chart(title, x, series, style, x_title, y_title, hidden)
        if log_x:
            layout["xaxis"]["type"] = "log"
        if level:
            name, y = level
            line = {"type": "line", "xref": "paper", "x0": 0, "x1": 1, "y0": y, "y1": y}
            look = {"line": {"dash": "dash", "width": 1, "color": PALETTE[5]}, "showlegend": True}
            layout["shapes"] = [line | look | {"name": _escaped(name)}]

    def bars(
        self,
        title: str,
        x: Sequence[str],
        series: Mapping[str, Numbers],
        *,
        x_title: str = "",
        y_title: str = "",
    ) -> None:
        self._chart(title, x, series, {"type": "bar"}, x_title, y_title, ())

    def html(self) -> str:
        return templates.render(
            "backtest.html.jinja", title=self._title, blocks=self._blocks, plotly=get_plotlyjs()
        )

    def _chart(
        self,
        title: str,
        x: Positions,
        series: Mapping[str, Numbers],
        style: dict[str, Any],
        x_title: str,
        y_title: str,
        hidden: Sequence[str],
    ) -> dict[str, Any]:
        traces = [
            style
            | {
                "name": _escaped(name),
                "y": [_number(value) for value in values],
                "marker": {"color": POLICY_COLOURS.get(name, colour)},
                "visible": "legendonly" if name in hidden else True,
            }
            for (name, values), colour in zip(series.items(), cycle(PALETTE))
        ]
        first = x[0] if len(x) else 0
        kind = {datetime: "date", str: "category"}.get(type(first), "linear")
        layout = {
            "xaxis": {"type": kind, "title": {"text": _escaped(x_title)}},
            "yaxis": {"title": {"text": _escaped(y_title)}},
        }
        figure = {"x": [_position(value) for value in x], "traces": traces, "layout": layout}
        self._blocks.append({"kind": "chart", "text": title, "figure": figure})
        return layout


def _escaped(text: str) -> str:
    """Escape a label, since Plotly interprets HTML tags in it, links included."""
    return html.escape(text, quote=False)


def _number(value: float | None) -> float | None:
    if value is None or not math.isfinite(value):
        return None
    rounded = float(f"{value:.6g}")
    return int(rounded) if rounded.is_integer() else rounded


def _position(value: float | str | datetime) -> float | str | None:
    if isinstance(value, datetime):
        return value.strftime("%Y-%m-%d %H:%M")
    return _escaped(value) if isinstance(value, str) else _number(value)
