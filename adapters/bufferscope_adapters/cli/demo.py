"""`bufferscope demo`"""

import logging

from bufferscope.core.settings import Settings
from bufferscope_adapters.cli.compiling import announce_compiling
from bufferscope_adapters.cli.options.option import Options
from bufferscope_adapters.cli.options.printing import Printing, print_snapshot

GROUPS = (Printing,)
_JOBS = 200_000


def run(options: Options) -> None:
    """Size a queue from a built-in, seeded trace."""
    printing = options.get(Printing)
    from bufferscope.core.distributions import Exponential
    from bufferscope.synthetic import offered
    from bufferscope_adapters.formats.batch import Origin
    from bufferscope_adapters.pipeline.queues import Queues

    announce_compiling()
    logging.getLogger("bufferscope").info(
        "%s bursty requests at 4 servers with 8 waiting places; the target is 0.1%% loss",
        f"{_JOBS:,}",
    )
    queues = Queues(lambda _queue: Settings(servers=4, capacity=12, max_loss=0.001))
    for trace in offered(_JOBS, 140.0, Exponential(0.02), seed=0, burstiness=2.5):
        queues.learn("demo", trace, Origin())
    print_snapshot(queues.snapshot(), printing)
