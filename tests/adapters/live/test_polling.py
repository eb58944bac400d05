import contextlib

from bufferscope_adapters.clock import Clock
from bufferscope_adapters.live.polling import Poller, Polling
from bufferscope_adapters.live.sharding import Shard
from bufferscope_adapters.sources.metrics.access import Access
from bufferscope_adapters.sources.metrics.client import Client
from tests.adapters.sources.metrics.stand_in import stand_in
from tests.adapters.systems.scraped.scrapes import request
from tests.end_to_end.proxies import eventually

PAGE = b'envoy_cluster_upstream_rq_pending_active{envoy_cluster_name="api"} 3\n'


def test_an_exporter_is_still_scraped_while_an_estimate_takes_long():
    with stand_in() as server:
        server.fault = lambda path, parameters: (200, PAGE, {})
        with contextlib.closing(Client(Access(f"{server.url}/metrics"), Clock())) as client:
            poller = Poller(client, request(), Clock(), start=0, every=0.005, shard=Shard())
            with contextlib.closing(Polling(poller, Clock())) as polling:
                taken = polling.take()
                eventually(lambda: len(server.requests) > 30, timeout=60)
                assert len(taken + polling.take()) > 50
