"""Each kind of figure, once, as Vega-Lite.

Users' text is only ever data or a title, never part of an expression. Expressions may read `room`,
the figure's width in pixels. Series differ in more than colour, so that they can be read in grey.
"""

import math
import re
from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from sweep.reporting.document import VegaLite
from sweep.reporting.vega import INK

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555", "#000000"]
_DASHES = [[1, 0], [6, 3], [2, 2], [7, 2, 2, 2], [11, 3], [11, 2, 3, 2], [2, 6], [3, 2]]
_SHAPES = [
    *("circle", "square", "diamond", "triangle-up", "triangle-down", "cross"),
    *("triangle-right", "triangle-left"),
]
_PLUS, _DOT, _GREY = "M-1,0H1M0,-1V1", "M-.3,0a.3,.3 0 1,0 .6,0a.3,.3 0 1,0-.6,0", "#7d8996"
_LINE_LENGTH = 40
"""Of text that fits across the narrowest figure."""

Values = Sequence[float | None]


class Series(NamedTuple):
    """Named points, with any text to show for each on hovering."""

    name: str
    x: Values
    y: Values
    text: Sequence[str] = ()


def wrapped(text: str, length: int = _LINE_LENGTH) -> str:
    """In lines that end at a space, or after a comma, as in pool(size=3,seed=1)."""
    lines = re.findall(rf"(?s).{{1,{length}}}(?:$|(?<=,)|(?= ))|.{{{length}}}", text)
    return "\n".join(line.strip() for line in lines)


def columns_as_data(rows: Iterable[dict[str, Any]], *columns: str) -> VegaLite:
    """Data whose rows hold lists, which is far shorter than a row for each point."""
    return {"data": {"values": list(rows)}, "transform": [{"flatten": list(columns)}]}


def quantity(field: str, title: str | None, scale: VegaLite, **axis: Any) -> VegaLite:
    scale = {"nice": False} | ({} if scale.get("type") == "log" else {"zero": False}) | scale
    return {"field": field, "type": "quantitative", "title": title, "scale": scale, "axis": axis}


def legend(longest: int) -> VegaLite:
    """With as many columns as fit, if no label has more characters than this."""
    columns = f"max(1, floor((room - 50) / {28 + 5.6 * min(longest, _LINE_LENGTH):.0f}))"
    return {"title": None, "columns": {"expr": columns}}


def log_ticks(low: float, high: float) -> list[float]:
    """Round numbers in this range, as densely as a narrow figure allows."""
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for digits in ((1, 1.2, 1.5, 2, 3, 4, 5, 7), (1, 2, 3, 5), (1, 2, 5), (1, 3), (1,)):
        every = (float(f"{digit}e{power}") for power in powers for digit in digits)
        if len(ticks := [each for each in every if low <= each <= high]) <= 7:
            break
    return ticks[:: len(ticks) // 8 + 1]


def _log_axis(field: str, title: str, low: float, high: float, form: str = ",~g") -> VegaLite:
    scale = {"type": "log", "domain": [low, high]}
    return quantity(field, wrapped(title, 48), scale, values=log_ticks(low, high), format=form)


class _SeriesLook(NamedTuple):
    colour: str
    shape: str
    dash: Sequence[float] = (1, 0)


def _looks(names: Iterable[str], featured: Sequence[str]) -> dict[str, _SeriesLook]:
    """A setting looks the same in every figure. A joint name, "a = b", looks like its first."""

    def look(name: str) -> _SeriesLook:
        starts = (at for at, each in enumerate(featured) if f"{name} = ".startswith(f"{each} = "))
        at = next(starts, -1) % len(COLOURS)
        return _SeriesLook(COLOURS[at], _SHAPES[at], _DASHES[at])

    return {name: look(name) for name in names}


def _by_name(looks: dict[str, _SeriesLook], part: str) -> VegaLite:
    """A channel that gives each series this part of its look."""
    scale = {
        "domain": list(map(wrapped, looks)),
        "range": [getattr(each, part) for each in looks.values()],
    }
    key = legend(max(map(len, looks), default=0))
    return {"field": "name", "type": "nominal", "scale": scale, "legend": key}


def _points(series: Iterable[Series], mark: VegaLite, **encoding: Any) -> VegaLite:
    rows = (each._asdict() | {"name": wrapped(each.name)} for each in series)
    return columns_as_data(rows, "x", "y", "text") | {"mark": mark, "encoding": encoding}


def _tooltip(x: str, y: str) -> list[VegaLite]:
    return [
        {"field": "text", "title": "of"},
        {"field": "x", "type": "quantitative", "format": x},
        {"field": "y", "type": "quantitative", "format": y},
    ]


def profile(
    lines: list[Series], featured: list[str], title: str, of: str = "models", form: str = ",~g"
) -> VegaLite:
    """Cumulative shares of the models, as steps over a logarithmic axis."""
    every = [x for line in lines for x in line.x if x]
    start, end = min(every, default=1.0), 1.3 * max(every, default=1.0)
    steps, markers = [], []
    for turn, (name, x, y, _) in enumerate(lines):
        shares = [0.0, *y]
        steps.append(Series(name, [start, *x, end], [*shares, shares[-1]]))
        # Markers take turns along the axis, so that none hides another.
        places = ((third + (turn + 0.5) / len(lines)) / 3 for third in range(3))
        marked = [start * (end / start) ** place for place in places]
        known = [each or 0 for each in x]
        markers.append(Series(name, marked, [shares[bisect_right(known, at)] for at in marked]))
    looks = _looks((line.name for line in lines), featured)
    colour = _by_name(looks, "colour")
    line = {"type": "line", "interpolate": "step-after", "strokeWidth": 1.6, "order": False}
    hovered = (line._replace(text=[line.name] * len(line.x)) for line in lines)
    return {
        "height": 210,
        "encoding": {
            "x": _log_axis("x", title, start / 1.02, end, form),
            "y": quantity("y", f"share of {of}", {"domain": [-0.02, 1.04]}, format=".0%"),
        },
        "layer": [
            *(
                _points([each], line | {"strokeDash": looks[each.name].dash}, color=colour)
                for each in steps
            ),
            _points(
                markers,
                {"type": "point", "size": 55, "opacity": 1},
                color=colour,
                shape=_by_name(looks, "shape"),
            ),
            _points(hovered, {"type": "circle", "opacity": 0}, tooltip=_tooltip(form, ".0%")),
        ],
    }


class TradeOff(NamedTuple):
    """Settings by their error rate and their work, or the objective that they lose."""

    cloud: Series
    barred: Series
    """Those that break another limit."""
    front: Series
    named: list[Series]
    is_thinned: bool


def trade_off_axes(
    sides: list[TradeOff], error: str, unit: str | None, budget: float | None
) -> VegaLite:
    """Axes that hold all these sides. Without a `unit` of work, the height is objective lost."""
    every = [series for side in sides for series in (side.cloud, side.barred, *side.named)]
    widest = math.sqrt(max(0.01, budget or 0, *(x or 0 for each in every for x in each.x)))
    ticks = [0.0]
    for share in (0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5, 0.75, 1):
        if math.sqrt(ticks[-1]) + widest / 8 < math.sqrt(share) <= 1.04 * widest:
            ticks.append(share)
    scale = {"type": "sqrt", "domain": [-((0.05 * widest) ** 2), (1.05 * widest) ** 2]}
    heights = [y for each in every for y in each.y if y is not None] or [0, 1]
    low, high, title = min(heights), max(heights), f"{unit} (shifted geometric mean)"
    margin = 0.07 * (high - low or high or 1)
    linear = {"domain": [low - margin, high + margin]}
    if unit is None:
        y = quantity("y", "objective lost", linear, format="~%", tickCount=6)
    elif 0 < 5 * low < high:
        y = _log_axis("y", title, low / 1.15, high * 1.15)
    else:
        y = quantity("y", title, linear, format=",~g", tickCount=6)
    return {"x": quantity("x", error, scale, values=ticks, format="~%"), "y": y}


def trade_off(
    side: TradeOff, axes: VegaLite, featured: list[str], budget: float | None, is_front: bool
) -> VegaLite:
    """A scatter plot. With `is_front`, its front is that of these very points, and has steps."""
    plain = (
        (side.cloud, _SeriesLook(_GREY, _DOT), 90),
        (side.barred, _SeriesLook("#b08d1e", _PLUS), 30),
        (side.front, _SeriesLook(INK, "stroke"), 30),
    )
    looks = {series.name: look for series, look, _ in plain if series.x}
    looks |= _looks((each.name for each in side.named), featured)
    channels = axes | {
        "color": _by_name(looks, "colour"),
        "shape": _by_name(looks, "shape"),
        "tooltip": _tooltip(".1%", axes["y"]["axis"]["format"]),
    }
    line: VegaLite = {"type": "line", "color": INK, "strokeWidth": 1.2, "order": False}
    line["interpolate"] = "step-after" if is_front else "linear"
    layers = [
        _points([series], {"type": "point", "size": size, "strokeWidth": 1.2}, **channels)
        for series, _, size in plain
    ]
    layers.append(_points([side.front], line, **axes))
    for turn, series in enumerate(side.named):  # those at one point go one around the other
        within = sum((each.x, each.y) == (series.x, series.y) for each in side.named[:turn])
        mark = {"type": "point", "size": (10 + 6 * within) ** 2, "opacity": 1, "strokeWidth": 1.6}
        layers.append(_points([series], mark, **channels))
    if budget is not None:
        at = {"data": {"values": [{"x": budget}]}, "encoding": {"x": axes["x"]}}
        layers += [
            at | {"mark": {"type": "rule", "strokeDash": [2, 3]}},
            at | {"mark": {"type": "text", "text": "budget", "y": -7}},
        ]
    return {"height": 250, "layer": layers}


def scatter(kinds: list[Series], x_title: str, y_title: str) -> VegaLite:
    """Work against work, about the diagonal. The kinds of pairs are those that both sides solve,
    that neither does, that are gained and that are lost."""
    every = [value for each in kinds for value in (*each.x, *each.y) if value]
    low, high = min(every) / 1.2, max(every) * 1.2
    axes = {"x": _log_axis("x", x_title, low, high), "y": _log_axis("y", y_title, low, high)}
    styles = (
        *(_SeriesLook(COLOURS[0], "circle"), _SeriesLook(_GREY, _PLUS)),
        *(_SeriesLook(COLOURS[2], "triangle-up"), _SeriesLook(COLOURS[1], "square")),
    )
    looks = {each.name: look for each, look in zip(kinds, styles, strict=True) if each.x}
    diagonal = Series("", [low, high], [low, high])
    return {
        "height": 270,
        "layer": [
            _points([diagonal], {"type": "line", "color": _GREY, "strokeWidth": 1}, **axes),
            _points(
                kinds,
                {"type": "point", "opacity": 0.85, "strokeWidth": 1.2},
                color=_by_name(looks, "colour"),
                shape=_by_name(looks, "shape"),
                size={
                    "condition": {"test": "datum.name === 'both solve'", "value": 16},
                    "value": 50,
                },
                tooltip=_tooltip(",~g", ",~g"),
                **axes,
            ),
        ],
    }


def grid(colour: str) -> VegaLite:
    """Shaded cells with their values. `cells` gives it its content."""
    size = "clamp(bandwidth('x') / 2.8, 9, 11)"
    shade = {"field": "shade", "type": "quantitative", "legend": None}
    return {
        "data": {"name": "cells"},
        "transform": [{"flatten": ["x", "y", "shade", "text"]}],
        "layer": [
            {
                "mark": {"type": "rect", "stroke": "#fff", "invalid": None},
                "encoding": {
                    "fill": shade
                    | {
                        "scale": {
                            "domain": [0, 1],
                            "range": ["#f7f9fb", colour],
                            "interpolate": "rgb",
                        },
                        "condition": {"test": "datum.shade === null", "value": "#d5d9df"},
                    }
                },
            },
            {
                "mark": {"type": "text", "fontSize": {"expr": size}},
                "encoding": {"text": {"field": "text"}},
            },
        ],
    }


def cells(
    values: Sequence[Values],
    across: tuple[str | None, list[str]],
    up: tuple[str | None, list[str]],
    least: float | None = None,
    form: str = ".3g",
) -> VegaLite:
    """The content of a `grid`: rows of values from the top down, and each axis's title and labels.

    Shades begin at `least`, or else at the least value.
    """
    flat = [value for row in values for value in row]
    known = [value for value in flat if value is not None] or [0]
    low = min(known) if least is None else least
    span = max(*known, 1.05 * low + 0.01) - low

    (x_title, columns), (y_title, rows) = across, up
    rows = [wrapped(each, 16).replace(" to ", " to\n") for each in rows]
    lines = max(each.count("\n") + 1 for each in rows)
    # Cells go by number, since two labels may read the same.
    x: VegaLite = {"labelExpr": "columns[datum.value]", "title": x_title and wrapped(x_title)}
    y: VegaLite = {"labelExpr": "rows[datum.value]", "title": y_title and wrapped(y_title)}
    is_crowded = f"(room - 90) / {len(columns)} < {6 * max(map(len, columns)) + 4}"
    x |= {
        "labelAngle": {"expr": f"{is_crowded} ? -40 : 0"},
        "labelAlign": {"expr": f"{is_crowded} ? 'right' : 'center'"},
        "labelBaseline": "top",
    }
    y["labelOffset"] = {"expr": "-6 * (length(split(rows[datum.value], '\\n')) - 1)"}
    plain = {"ticks": False, "domain": False, "labelPadding": 4}
    content = {
        "x": list(range(len(columns))) * len(rows),
        "y": [row for row in range(len(rows)) for _ in columns],
        "shade": [None if each is None else round((each - low) / span, 2) for each in flat],
        "text": ["–" if each is None else _briefly(each, form) for each in flat],
    }
    return {
        "height": len(rows) * max(24, 14 * lines),
        "params": [
            {"name": "columns", "value": [wrapped(each, 24) for each in columns]},
            {"name": "rows", "value": rows},
        ],
        "datasets": {"cells": [content]},
        "encoding": {
            "x": {"field": "x", "type": "ordinal", "axis": plain | x},
            "y": {"field": "y", "type": "ordinal", "axis": plain | y},
        },
    }


def _briefly(value: float, form: str) -> str:
    """Rounded to this format, but with no exponent: 1,234 becomes 1.23k."""
    if form == "d":
        return f"{value:,.0f}"
    value, power = float(f"{value:{form}}"), int(math.log10(max(value, 1)) // 3)
    return f"{value / 1000**power:g}{' kMGTPE'[power]}".strip()
