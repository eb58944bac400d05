"""The logs behind the fixture of queues with behaviours. As in `fixture`, they must not change."""

import functools
import random
from dataclasses import replace

import numpy as np
import pandas as pd

from tests.adapters.live.rig import append, watch
from tests.monitor.event_queue import Rules, Simulation

REQUESTS, LAST_LINES = 9400, 300
CONFIG = 'window = "4000s"\ncapacities = [4, 8, 12]\nmax-loss = 0.3\n'
COLUMNS = {"retrying": "request", "looping": "client", "ranked": "class", "keyed": "key"}
COLUMNS |= {"batched": "batch"}


def run(queue, **changes):
    chance = random.Random(11)

    def draw(mean):
        return lambda *_: int(chance.random() * 2 * mean * 1024 + 1) / 1024

    gaps, service = (np.array([draw(mean)() for _ in range(REQUESTS)]) for mean in (0.1, 0.2))
    labels = np.array([int(chance.random() * 2) for _ in range(REQUESTS)])
    rules = {
        "retrying": Rules(2, 6, timeout=0.625, retries=2, backoff=draw(1)),
        "looping": Rules(2, 6, clients=16, think=draw(1)),
        "ranked": Rules(2, 6, order="priority", patience=draw(2), changes=((300, 0), (304, 2))),
        "keyed": Rules(1, 7, keyed=True),
        "batched": Rules(1, 6, batch=2, interval=0.25, when_full="drop-oldest"),
    }[queue]
    jobs = {"arrival": gaps.cumsum(), "service": service, "class": labels, "key": labels}
    return Simulation(jobs, replace(rules, **changes))


@functools.cache
def logs():
    tables = {q: pd.DataFrame({"queue": q} | run(q).log(column)) for q, column in COLUMNS.items()}
    return {q: each.to_csv(index=False).splitlines(keepends=True) for q, each in tables.items()}


def write_first_part(folder):
    for queue, lines in logs().items():
        (folder / f"{queue}.csv").write_text("".join(lines[:-LAST_LINES]))
    (folder / "options.toml").write_text(CONFIG)
    flags = {"config": str(folder / "options.toml"), "state": folder / "state"}
    return [folder / f"{queue}.csv" for queue in logs()], flags


def write_second_part(folder):
    for queue, lines in logs().items():
        append(folder / f"{queue}.csv", "".join(lines[-LAST_LINES:]))


def made(folder):
    sources, flags = write_first_part(folder)
    with watch(*sources, **flags) as rig:
        rig.run(0.5)
        for queue in COLUMNS:
            rig.watcher.feed.preview(queue)  # Hands the observer all that is in order.
        rig.saver.save()
    return (folder / "state" / "checkpoint").read_bytes()
