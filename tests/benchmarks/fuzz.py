"""Damages the samples of every format at random, and looks for a traceback or a hang.

    python -m tests.benchmarks.fuzz [SECONDS [SEED]]

Ten minutes of processor time by default. Each input that fails is saved under its case's number.
"""

import faulthandler
import json
import logging
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

from bufferscope import InputError
from bufferscope.core.settings import Settings
from bufferscope_adapters.formats import decoder
from bufferscope_adapters.formats.options import ReadOptions
from bufferscope_adapters.pipeline.file_replay import replay_files
from bufferscope_adapters.pipeline.queues import Queues
from tests.adapters.formats.reading import read
from tests.adapters.formats.samples import LOGS
from tests.adapters.formats.written.formats import FORMATS, github
from tests.adapters.formats.written.requests import history
from tests.adapters.formats.written.wrappers import WRAPPERS, wrapped

#: Seconds. The first case may have to compile.
HANG = 120
PIECES = (
    *(bytes([byte]) for byte in b'\n\r\t "\\/-+.,:;|{}[]%$#\0\xff'),
    *(b"-1", b"9" * 25, b"1e999", b"NaN", b"null", b"\\u", b"\\ud800", b"\xef\xbb\xbf", b"\x1b[0m"),
    *(
        b"[" * 70,
        b'{"a":' * 70,
        b" " * 300,
        b'" "' * 100,
        b"2191",
        b"0000",
        b"\xd9\xa3",
        b"\xc2\xb2",
    ),
    *(b"message repeated 3 times: [", b" last message repeated 2 times\n", b"\n9 events dropped\n"),
)


def damaged(data, draws):
    for _ in range(draws.choice((1, 2, 4, 20))):
        at, other = (draws.randrange(len(data) + 1) for _ in range(2))
        taken = data[at : at + draws.choice((0, 1, 1, 3, 12, 200))]
        put = draws.choice((b"", draws.randbytes(2), data[other : other + 30], *PIECES))
        if taken and draws.random() < 0.25:
            data = data.replace(taken, put)[:200_000]
        else:
            data = data[:at] + put + data[at + len(taken) :]
    return data


def case(draws):
    """Some input, and the options to read it with."""
    if draws.random() < 0.1:
        jobs = {"jobs": [github(each) for each in history(5)]}
        text = draws.choice([json.dumps(jobs, indent=1), json.dumps(jobs["jobs"]), *LOGS.values()])
        return damaged(text.encode(), draws), {"rate_given": True, "rate": 40.0}
    written = FORMATS[draws.choice(list(FORMATS))]
    lines = written.lines(written.requests(draws.choice((1, 3, 30)), draws.randrange(5)))
    options, wrapper = dict(written.options), draws.choice([None] * 20 + list(WRAPPERS))
    if "log_format" in options and draws.random() < 0.5:
        options["log_format"] = damaged(options["log_format"].encode(), draws).decode("latin-1")
    if draws.random() < 0.5:
        return damaged(wrapped(lines, wrapper).encode(), draws), options
    lines = damaged("\n".join(lines).encode(), draws).decode("latin-1").split("\n")
    return wrapped(lines, wrapper).encode("latin-1"), options


def attempt(path, options, draws):
    data = path.read_bytes()
    decoder.HEAD_LINES = draws.choice((4, 1000))
    read(data, [draws.randrange(len(data) + 1)], **options)
    if draws.random() < 0.2:
        settings = Settings(rate=options.get("rate"), capacities=(5,))
        replay_files(
            [str(path)], ReadOptions(**options), lambda: Queues(lambda _: settings)
        ).snapshot()


def main(seconds=600, seed=0):
    logging.disable()
    warnings.simplefilter("error")
    folder, counts, failures = Path(tempfile.mkdtemp(prefix="fuzz-")), Counter(), set()
    path, until = folder / "latest", time.process_time() + seconds
    print(f"after a hang or a crash, the input is {path}", flush=True)
    while time.process_time() < until:
        draws = random.Random(name := f"{seed}-{counts.total()}")
        data, options = case(draws)
        path.write_bytes(data)
        faulthandler.dump_traceback_later(HANG, exit=True)
        try:
            attempt(path, options, draws)
            counts["read"] += 1
        except InputError:
            counts["refused"] += 1
        except Exception as error:
            counts["failed"] += 1
            if (where := str(traceback.extract_tb(error.__traceback__)[-1])) not in failures:
                failures.add(where)
                print(path.rename(folder / name), options, traceback.format_exc(-3), flush=True)
    faulthandler.cancel_dump_traceback_later()
    print(f"{counts.total():,} inputs in {seconds} s: {dict(counts)}")
    return bool(failures)


if __name__ == "__main__":
    faulthandler.enable()
    sys.exit(main(*map(int, sys.argv[1:])))
