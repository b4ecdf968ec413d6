"""The status page: one HTML document that loads nothing, for the daemon and for `streamid report`."""

import base64
import hashlib
from importlib.resources import files
from typing import Any

import msgspec
import numpy as np

from streamid.arrays import Complex
from streamid.formats.result import Result
from streamid.page.wording import describe_events, describe_level, describe_period, hidden_junctions

_DECADES = 4  # that the heat map shows
_SCRIPTS = ("dom.js", "network.js", "charts.js", "page.js")


def page_data(result: Result) -> dict[str, Any]:
    """The result with its matrices as pictures, which at 330 buses are a fortieth of the size."""
    unused = [*result.estimates, *(["branches"] if result.sections else [])]
    document: dict[str, Any] = msgspec.json.decode(result.to_json(omit=unused))
    top = float(np.abs(result.y).max()) if result.y is not None else 1.0
    document["estimates"] = {
        name: {"rel_error": each.rel_error, "heat": _heat(each.y, top)} for name, each in result.estimates.items()
    }
    document["events"] = [{"t": t, "text": text} for t, text in describe_events(result.events)]
    document["level"] = describe_level(result)
    document["period"] = describe_period(result.period) if result.period else None
    document["hidden_junctions"] = hidden_junctions(result)
    return document | {"heat_top": top, "heat_decades": _DECADES}


def render(data: dict[str, Any] | None = None) -> str:
    """With `data` the page shows that, and otherwise asks the daemon."""
    folder = files(__name__)
    script = "\n".join(['"use strict";', *((folder / name).read_text("utf-8") for name in _SCRIPTS)])
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    policy = "default-src 'none'; connect-src 'self'; img-src data:; style-src 'unsafe-inline'"
    policy += f"; script-src 'sha256-{digest}'"
    embedded = msgspec.json.encode(data).decode().replace("<", "\\u003c")
    return (
        '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f'<title>streamid</title>\n<link rel="icon" href="data:,">\n'
        f"<style>\n{(folder / 'page.css').read_text('utf-8')}</style>\n"
        '</head>\n<body>\n<header><b>streamid</b><nav id="feeders"></nav><span id="link"></span></header>\n'
        f'<main id="main"></main>\n<script id="data" type="application/json">{embedded}</script>\n'
        f"<script>{script}</script>\n</body>\n</html>\n"
    )


def _heat(y: Complex, top: float) -> str:
    level = 1 + np.log10(np.maximum(np.abs(y) / top, 1e-30)) / _DECADES
    return base64.b64encode(np.round(255 * np.clip(level, 0, 1)).astype(np.uint8).tobytes()).decode()
