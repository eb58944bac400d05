"""Reads bytes through a decoder, and gives what came out as plain values."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from bufferscope.core.trace import IDENTITIES, joined
from bufferscope_adapters.formats.decoder import Decoder
from bufferscope_adapters.formats.options import ReadOptions


@dataclass
class Read:
    #: By queue, then by field. A missing value is None, and a timestamp is text in UTC.
    queues: dict
    skipped: dict
    examples: list
    origins: dict = field(compare=False)
    #: As `queues`, for the fields of a server's log that only tell senders apart.
    identities: dict = field(default_factory=dict)

    @property
    def only(self):
        (columns,) = self.queues.values()
        return columns


def plain(trace):
    def listed(values):
        if values.dtype.kind == "M":
            texts = np.datetime_as_string(values, "ns").tolist()
            return [None if text == "NaT" else text.rstrip("0").rstrip(".") for text in texts]
        return [None if value != value else value for value in values.tolist()]

    return {name: listed(values) for name, values in trace.columns.items()}


def gathered(batches):
    traces, origins, skipped, examples = {}, {}, Counter(), {}
    for batch in batches:
        for queue, trace in batch.traces.items():
            assert len(trace)
            assert not list(trace.faults())
            traces.setdefault(queue, []).append(trace)
            origins.setdefault(queue, batch.origin_of(queue))
        for skip in batch.skipped:
            skipped[skip.reason] += skip.count
            examples.setdefault(skip.reason, []).extend(skip.examples)
    queues = {queue: plain(joined(parts)) for queue, parts in traces.items()}
    firsts = [example for reason in sorted(examples) for example in examples[reason][:3]]
    identities = {
        queue: {name: columns.pop(name) for name in IDENTITIES if name in columns}
        for queue, columns in queues.items()
        if origins[queue].format not in ("csv", "jsonl", "parquet")
    }
    return Read(queues, dict(skipped), firsts, origins, identities)


def read(data, cuts=(), **options):
    data = data.encode() if isinstance(data, str) else data
    decoder = Decoder("log", ReadOptions(**options))
    batches = [decoder.feed(data[a:b]) for a, b in pairwise([0, *sorted(cuts), len(data)])]
    return gathered([*batches, decoder.finish()])
