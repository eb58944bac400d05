"""A real RabbitMQ, scraped by Prometheus and by VictoriaMetrics. It is too slow for CI.

    apt-get install rabbitmq-server victoria-metrics
    python -m tests.end_to_end.metrics.rabbitmq FOLDER

Three queues with different `max-length` get the same messages, and each must predict what the
others lost. The scrapes stay in FOLDER, so a second run with it only makes the estimates again.
"""

import contextlib
import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pika
import yaml

from tests.end_to_end.metrics.servers import prometheus, replayed, scrape_job, serving
from tests.programs import free_port, program

PLACES = {"small": 150, "medium": 300, "large": 500}
SECONDS, PERIOD, BURST, SERVICE = 720, 180, 60, 0.1


@contextlib.contextmanager
def rabbitmq(folder):
    """Its ports for messages and for metrics."""
    amqp, metrics, mapper = free_port(), free_port(), free_port()
    (folder / "plugins").write_text("[rabbitmq_prometheus].")
    (folder / "rabbitmq.conf").write_text(
        f"listeners.tcp.1 = 127.0.0.1:{amqp}\n"
        f"prometheus.tcp.ip = 127.0.0.1\nprometheus.tcp.port = {metrics}\n"
    )
    environment = os.environ | {
        "HOME": str(folder),
        "ERL_EPMD_PORT": str(mapper),
        "RABBITMQ_NODENAME": "sized@localhost",
        "RABBITMQ_DIST_PORT": str(free_port()),
        "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": "-start_epmd false +sbwt none "
        "-kernel inet_dist_use_interface {127,0,0,1}",
        "RABBITMQ_CONFIG_FILE": str(folder / "rabbitmq.conf"),
        "RABBITMQ_ENABLED_PLUGINS_FILE": str(folder / "plugins"),
        "RABBITMQ_MNESIA_BASE": str(folder / "mnesia"),
        "RABBITMQ_LOG_BASE": str(folder / "log"),
    }
    with subprocess.Popen([program("epmd"), "-address", "127.0.0.1", "-port", str(mapper)]) as epmd:
        try:
            # The one in /usr/sbin changes to the system's user and folders.
            command = [program("/usr/lib/rabbitmq/bin/rabbitmq-server")]
            with serving(command, f"http://127.0.0.1:{metrics}/metrics", env=environment):
                time.sleep(10)
                yield amqp, metrics
        finally:
            epmd.kill()


@contextlib.contextmanager
def victoria_metrics(folder, scrape_configs=()):
    port = free_port()
    (folder / "victoria.yml").write_text(yaml.safe_dump({"scrape_configs": list(scrape_configs)}))
    command = [
        program("victoria-metrics"),
        f"-promscrape.config={folder / 'victoria.yml'}",
        f"-storageDataPath={folder / 'victoria'}",
        f"-httpListenAddr=127.0.0.1:{port}",
        "-loggerLevel=ERROR",
    ]
    with serving(command, f"http://127.0.0.1:{port}/health"):
        yield f"http://127.0.0.1:{port}"


def connected(port):
    return pika.BlockingConnection(pika.ConnectionParameters("127.0.0.1", port, heartbeat=0))


def consume(port, queue, received, stop):
    with connected(port) as connection:
        channel = connection.channel()
        channel.basic_qos(prefetch_count=1)
        for method, _, body in channel.consume(queue, inactivity_timeout=1):
            if method:
                time.sleep(float(body))
                channel.basic_ack(method.delivery_tag)
                received[queue] += 1
            elif stop.is_set():
                return


def load(port):
    """Each queue's true loss, under bursts of twice the consumer's speed and a fifth between."""
    random = np.random.default_rng(0)
    arrival = np.sort(random.uniform(0, SECONDS, round(2 * SECONDS / SERVICE)))
    arrival = arrival[(arrival % PERIOD < BURST) | (random.random(len(arrival)) < 0.1)]
    received, stop = dict.fromkeys(PLACES, 0), threading.Event()
    with connected(port) as connection:
        channel = connection.channel()
        for queue, places in PLACES.items():
            channel.queue_declare(queue, arguments={"x-max-length": places})
            channel.queue_bind(queue, "amq.fanout")
        consumers = [
            threading.Thread(target=consume, args=(port, queue, received, stop)) for queue in PLACES
        ]
        for consumer in consumers:
            consumer.start()
        start = time.monotonic() + 20
        for moment in arrival:
            connection.sleep(max(start + moment - time.monotonic(), 0))
            channel.basic_publish("amq.fanout", "", str(random.exponential(SERVICE)))
        connection.sleep(20)
        stop.set()
        for consumer in consumers:
            consumer.join()
    return {queue: 1 - count / len(arrival) for queue, count in received.items()}


def record(folder):
    with rabbitmq(folder) as (amqp, metrics):
        jobs = [scrape_job("rabbitmq", metrics, "/metrics/per-object", "15s")]
        with prometheus(folder, scrape_configs=jobs), victoria_metrics(folder, jobs):
            truth = load(amqp)
    (folder / "truth.json").write_text(json.dumps({"loss": truth, "until": round(time.time())}))


def main(folder):
    folder.mkdir(exist_ok=True)
    if not (folder / "truth.json").exists():
        record(folder)
    truth = json.loads((folder / "truth.json").read_text())
    print("| Store | From | At max-length | Estimate | Interval | Truth |\n" + "|---" * 6 + "|")
    for store, server in (("Prometheus", prometheus), ("VictoriaMetrics", victoria_metrics)):
        with server(folder) as url:
            capacities = ",".join(str(places + 1) for places in PLACES.values())
            queues = replayed(url, "--until", truth["until"], "--capacities", capacities)
        for name in PLACES:
            rows = {row["waiting_places"]: row for row in queues[name]["curve"]}
            for other, places in PLACES.items():
                loss, low, high = (rows[places][key] for key in ("loss", "loss_low", "loss_high"))
                shown = "unknown | " if loss is None else f"{loss:.1%} | {low:.1%} to {high:.1%}"
                print(f"| {store} | {name} | {places} | {shown} | {truth['loss'][other]:.1%} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]).absolute())
