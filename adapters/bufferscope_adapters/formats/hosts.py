"""Gives each pod or host that a wrapper names its own queues."""

import numpy as np

from bufferscope_adapters.formats.batch import on_host
from bufferscope_adapters.formats.detection import Wrappers
from bufferscope_adapters.formats.options import HOST, ReadOptions
from bufferscope_adapters.formats.records import Records
from bufferscope_adapters.formats.text.block import Wrapping


def part_by_host(
    records: Records, wrapping: Wrapping, wrappers: Wrappers, options: ReadOptions
) -> None:
    """Rename the queues. Those of the first host keep their names while it may be the only one."""
    if HOST in options.columns or not any(host for host, _ in wrapping.senders):
        return
    codes, hosts = wrapping.hosts()
    codes = codes[records.lines]
    named = records.sound & np.array([bool(host) for host in hosts])[codes]
    if not named.any():
        return
    if not (wrappers.by_host or options.by_host):
        wrappers.host = records.host = wrappers.host or hosts[codes[named.argmax()]]
        hosts = ["" if host == wrappers.host else host for host in hosts]
        if not any(hosts):
            return
    queues, origins = records.names, records.other_origins
    if records.codes is not None:
        codes = codes + records.codes * len(hosts)
    pairs, records.codes = np.unique(codes, return_inverse=True)
    records.names, records.other_origins = [], {}
    for code, pair in enumerate(pairs.tolist()):
        queue, host = queues[pair // len(hosts)], hosts[pair % len(hosts)]
        records.names.append(on_host(queue, host))
        if queue in origins:
            records.other_origins[records.names[code]] = origins[queue]
        if host:
            records.parted.add(records.names[code])
