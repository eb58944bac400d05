"""HAProxy's `option httplog` and `option tcplog`: a queue for each backend."""

import re
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from bufferscope.core.errors import InputError
from bufferscope.core.trace import DROPPED, SERVED, TIMED_OUT
from bufferscope.numerics.arrays import Bools
from bufferscope_adapters.formats.batch import Origin
from bufferscope_adapters.formats.messages import shown, warn_once
from bufferscope_adapters.formats.options import NO_COLUMN, ReadOptions
from bufferscope_adapters.formats.reader import Reader
from bufferscope_adapters.formats.records import Records
from bufferscope_adapters.formats.tables.columns import in_utc
from bufferscope_adapters.formats.text.block import Block
from bufferscope_adapters.formats.text.notices import is_notice, mostly
from bufferscope_adapters.formats.values.zones import LocalClock
from bufferscope_adapters.systems.haproxy.line import Requests, find_requests
from bufferscope_adapters.systems.routes import Routes

_HTTP, _TCP = (Origin(name, at_completion=True) for name in ("haproxy", "haproxy-tcp"))
_DATED = re.compile(rb"\[\d\d/[A-Z][a-z]{2}/\d{4}:\d\d:\d\d:\d\d\.\d{3}\] \S++ [^\s/]++/\S")
_UNTIMED = re.compile(rb"Connect from \S+ to \S+ \(\S+/(?:HTTP|TCP)\)")
_CURE = "put `option httplog`, or `option tcplog`, in HAProxy's frontend"
_MILLISECOND = 10**6


@dataclass
class Haproxy(Reader):
    routes: Routes = field(default_factory=Routes)
    clock: LocalClock = field(default_factory=LocalClock)

    @classmethod
    def detect(cls, head: Block, options: ReadOptions) -> Self | None:
        if options.log_format:
            if re.search(r"%(?:ci|Tw|Ta|Tt|tr)\b", options.log_format):
                raise InputError(
                    "--log-format is for nginx and Envoy. HAProxy's log needs none: it must have "
                    "the fields of `option httplog` or `option tcplog`, and may add others after"
                )
            return None
        if not _DATED.search(head.text):
            if head.ended and len(head) < 2 * len(_UNTIMED.findall(head.text)):
                raise InputError(f"{head.place.name}: this HAProxy log has no timers; {_CURE}")
            return None
        requests = find_requests(head)
        if not (options.format or mostly(head, len(requests.lines))):
            return None
        if options.columns not in ({}, {"queue": NO_COLUMN}) or options.units:
            warn_once(f"{head.place.name} is HAProxy's log, so --column and --unit do nothing")
        reader = cls()
        # The first refusal may be written before the first request that was served.
        queued = _served(requests) | (requests.phase == ord("Q"))
        for route in requests.route.take(queued).distinct()[1]:
            reader.routes.learn(*_pair(route))
        return reader

    def read(self, block: Block, options: ReadOptions) -> Records:
        requests = find_requests(block)
        records = Records(block.place, requests.lines, _HTTP)
        cause = f"is not a line of HAProxy's HTTP or TCP log; if all are like it, {_CURE}"
        records.skip_lines(block, requests.others, cause, is_notice)

        queued = requests.phase == ord("Q")
        denied = (requests.cause == ord("P")) & (requests.phase == ord("R")) & (requests.wait < 0)
        denied &= np.where(
            requests.tcp,
            bool(options.loss_statuses),
            np.isin(requests.status, options.loss_statuses),
        )
        dropped = denied | (queued & (requests.cause == ord("S")))
        served = _served(requests)
        # Redirects, statistics pages, bad requests and other denials never met a queue.
        records.pass_over(~(served | queued | denied))
        self._remark_on_early(records, requests, served)
        if options.columns.get("queue") != NO_COLUMN:
            self._name_queues(records, requests, denied)
        if requests.tcp.any():
            self._mark_tcp(records, requests.tcp)

        before = requests.request.clip(0)
        stay = requests.total - before
        wait = np.where(requests.wait < 0, stay, requests.wait)
        arrival = (requests.time + before) * _MILLISECOND
        records.columns = {
            "arrival": in_utc(
                records, arrival, records.sound.copy(), self.clock, options, stay * _MILLISECOND
            ),
            # Each timer is rounded by itself, so their sum may pass the total by a little.
            "service": np.where(
                served, np.where(stay - wait < -2, -1, (stay - wait).clip(0)) / 1e3, np.nan
            ),
            "wait": np.where(dropped, np.nan, wait / 1e3),
            "outcome": np.select([dropped, queued], [DROPPED, TIMED_OUT], SERVED).astype(np.int8),
        }
        return records

    def _name_queues(self, records: Records, requests: Requests, denied: Bools) -> None:
        codes, routes = requests.route.distinct()
        pairs = [_pair(route) for route in routes]
        # A rule in a frontend acts before a backend is chosen, and logs its own name for one.
        unplaced = denied & np.array([way == queue for way, queue in pairs], bool)[codes]
        records.skip(
            self.routes.follow(records, codes, pairs, unplaced),
            "unknown_queue",
            lambda row: (
                f"frontend {shown(_pair(requests.route.text(row))[0])} refused a request before "
                "choosing among its backends; if that is a queue's limit, move the rule to the "
                "backend, and if not, leave its status out of --loss-statuses"
            ),
        )

    def _mark_tcp(self, records: Records, tcp: Bools) -> None:
        codes = [0] if records.codes is None else np.unique(records.codes[tcp & records.sound])
        records.other_origins = {records.names[code]: _TCP for code in codes}

    def _remark_on_early(self, records: Records, requests: Requests, served: Bools) -> None:
        if (requests.early & served & ~requests.tcp).any():
            warn_once(
                f"{records.place.name}: `option logasap` leaves the time to send each response out "
                "of the log, so service times and losses are understated; turn it off"
            )
        cause = "`option logasap` wrote it before the connection ended; turn that option off"
        records.skip(requests.early & served & requests.tcp, "missing_value", cause)


def _served(requests: Requests) -> Bools:
    served: Bools = (requests.wait >= 0) & ~requests.serverless & (requests.phase != ord("Q"))
    return served


def _pair(route: str) -> tuple[str, str]:
    """The frontend, less the mark that TLS gives it, and the backend."""
    frontend, _, backend = route.partition(" ")
    return frontend.removesuffix("~"), backend


READER = Haproxy
