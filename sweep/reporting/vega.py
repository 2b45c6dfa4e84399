"""Everything that goes through vl-convert: the page's copy of Vega, and figures as files."""

import gzip
import os
import re
import resource
import uuid
import zlib
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from typing import Any

import vl_convert

from engine.support.errors import InputError
from sweep.reporting.document import VegaLite
from sweep.spec.building.cache import cache_folder

INK = "#1d2530"
CONFIG: VegaLite = {
    "font": "Helvetica, Arial, 'Liberation Sans', sans-serif",
    "autosize": {"type": "fit-x", "contains": "padding"},
    "padding": 4,
    "aria": False,
    "lineBreak": "\n",
    "concat": {"spacing": 10},
    "title": {"fontSize": 12, "anchor": "start", "color": INK, "subtitleFontSize": 11},
    "text": {"fontSize": 11, "color": INK},
    "axis": {
        "labelFontSize": 11,
        "titleFontSize": 11,
        "titleFontWeight": "normal",
        "labelLimit": 0,
        "labelSeparation": 4,
        "gridColor": "#e6e9ed",
    },
    "legend": {
        "orient": "bottom",
        "direction": "horizontal",
        "labelFontSize": 11,
        "labelLimit": 0,
        "offset": 8,
        "symbolLimit": 0,
        "layout": {"bottom": {"direction": "vertical"}},
    },
}
_COLUMN_PIXELS, _COLUMN_POINTS = 320, 85 / 25.4 * 72
"""A figure is drawn as on a phone, and scaled to 85 mm. Text of 11 pixels then has 8 points."""
_ADDRESS_GIBIBYTES = 72
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def drawable(value: Any) -> Any:
    """With "?" for characters that SVG cannot hold. On one of those, vl-convert aborts."""
    if isinstance(value, str):
        return _NOT_XML.sub("?", value)
    if isinstance(value, dict):
        return {key: drawable(each) for key, each in value.items()}
    return list(map(drawable, value)) if isinstance(value, list | tuple) else value


def check_address_space() -> None:
    """vl-convert's JavaScript engine reserves over 64 GiB, and aborts the process if it cannot."""
    limit, _ = resource.getrlimit(resource.RLIMIT_AS)
    if limit != resource.RLIM_INFINITY and limit < _ADDRESS_GIBIBYTES * 2**30:
        raise InputError(
            f"`ulimit -v` allows {limit / 2**30:.3g} GiB of addresses, and drawing figures takes "
            f"{_ADDRESS_GIBIBYTES}, of which it uses few; raise the limit, or use another machine"
        )


def svg_and_pdf(spec: VegaLite) -> tuple[bytes, bytes]:
    """The figure at the width of a column. page.js gives it a width in the same way."""
    view = {"continuousWidth": _COLUMN_PIXELS, "discreteWidth": _COLUMN_PIXELS}
    config = CONFIG | {"view": view, "params": [{"name": "room", "value": _COLUMN_PIXELS}]}
    svg = vl_convert.vegalite_to_svg(drawable(spec) | {"config": config}, allowed_base_urls=[])

    def scaled(unit: str) -> str:
        def size(found: re.Match[str]) -> str:
            height = _COLUMN_POINTS * float(found[2]) / float(found[1])
            return f'width="{_COLUMN_POINTS:.2f}{unit}" height="{height:.2f}{unit}"'

        return re.sub(r'width="([\d.]+)" height="([\d.]+)"', size, svg, count=1)

    return scaled("pt").encode(), vl_convert.svg_to_pdf(scaled(""))  # a pixel becomes a point


@cache
def script() -> str:
    """Vega, Vega-Lite and Vega-Embed. Bundling them takes seconds, so the result is cached."""
    file = cache_folder().with_name(f"vega-{version('vl-convert-python')}.js.gz")
    with suppress(OSError, EOFError, zlib.error):
        if cached := gzip.decompress(file.read_bytes()):
            return cached.decode()
    # With a snippet of our own it starts no JavaScript engine, so `ulimit -v` does not matter.
    bundle = vl_convert.javascript_bundle("window.vegaEmbed = vegaEmbed;")
    with suppress(OSError):
        file.parent.mkdir(parents=True, exist_ok=True)
        (draft := file.with_name(uuid.uuid4().hex)).write_bytes(gzip.compress(bundle.encode(), 1))
        os.replace(draft, file)
    return bundle
