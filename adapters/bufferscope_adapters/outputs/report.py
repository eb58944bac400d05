"""The report: one HTML file that opens offline.

Python writes all the words, escaped. The script only picks a queue and draws its charts, from
data that holds no text of the user's.
"""

import base64
import functools
import hashlib
import json
from importlib.resources import files
from pathlib import Path

from bufferscope import __version__
from bufferscope_adapters.outputs import cells
from bufferscope_adapters.outputs.page import sections
from bufferscope_adapters.outputs.page.charts import charts
from bufferscope_adapters.outputs.report_file import save
from bufferscope_adapters.outputs.scraped.chart import history_chart
from bufferscope_adapters.outputs.snapshot import Snapshot

#: Past this many queues, those that least need looking at get only their line of the overview.
MOST_IN_FULL = 200
REFRESH_SECONDS = 10

_PAGE = """<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>bufferscope report</title>
<link rel="icon" href="data:,">
<style>{style}</style>
</head>
<body data-refresh="{refresh}">
<header><h1>bufferscope</h1><p id="status" role="status"></p></header>
<main>
<div id="intake" data-part>{intake}</div>
<nav id="queues" aria-label="Queues"{queues_hidden}>
<input id="filter" type="search" placeholder="Find a queue" aria-label="Find a queue">
<div id="overview" class="scroller" data-part>{overview}</div>
</nav>
<div id="answers" data-part>{answers}</div>
<noscript><p>The charts, and choosing a queue, need JavaScript.</p></noscript>
<div id="charts"></div>
<div id="ladders" data-part>{ladders}</div>
</main>
<footer>bufferscope {version}. A dash is a figure that is not known. Drag across a chart to zoom,
and double-click to go back.</footer>
<script id="data" type="application/json">{data}</script>
<template id=end></template>
<script>{plotly}</script>
<script>{script}</script>
</body>
</html>
"""


def render_report(snapshot: Snapshot, live: bool = False) -> str:
    """The page. A `live` one fetches its own address again, and updates itself in place."""
    queues = cells.by_need(snapshot)
    in_full = queues[:MOST_IN_FULL]
    data = {sections.key(queue): charts(snapshot.estimates[queue]) for queue in in_full}
    for queue in filter(snapshot.scraped.__contains__, in_full):
        data[sections.key(queue)].insert(0, history_chart(snapshot.scraped[queue]))
    shown = [(queue, at > 0) for at, queue in enumerate(in_full)]
    return _PAGE.format(
        **_assets(),
        version=__version__,
        refresh=REFRESH_SECONDS if live else 0,
        intake=sections.intake(snapshot, len(in_full)),
        queues_hidden="" if len(queues) > 1 else " hidden",
        overview=sections.overview(snapshot, queues, len(in_full)) if len(queues) > 1 else "",
        answers="".join(sections.answer(snapshot, queue, hidden) for queue, hidden in shown),
        ladders="".join(sections.figures(snapshot, queue, hidden) for queue, hidden in shown),
        data=json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", "\\u003c"),
    )


def write_report(snapshot: Snapshot, path: str | Path) -> None:
    """Replace `path` with the whole report, or raise `InputError` and leave it as it was."""
    save(path, render_report(snapshot).encode())


@functools.cache
def _assets() -> dict[str, str]:
    from plotly.offline import get_plotlyjs

    folder = files(sections.__package__)
    scripts = {"plotly": get_plotlyjs(), "script": (folder / "report.js").read_text("utf-8")}
    # Only these two scripts may run, and nothing may be loaded from elsewhere.
    digests = [hashlib.sha256(script.encode()).digest() for script in scripts.values()]
    allowed = " ".join(f"'sha256-{base64.b64encode(digest).decode()}'" for digest in digests)
    policy = (
        f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; "
        "img-src data: blob:; connect-src 'self'; base-uri 'none'"
    )
    return scripts | {"policy": policy, "style": (folder / "report.css").read_text("utf-8")}
