import pytest

from bufferscope import InputError
from tests.adapters.formats.reading import read
from tests.adapters.formats.samples import envoy, envoy_json

JOB = {"arrival": ["2025-06-02T09:00:01.25"], "end": ["2025-06-02T09:00:01.29"], "outcome": [0]}
CLUSTER = "outbound|80||shop.default.svc.cluster.local"
#: What each generation of Istio writes after the flags.
EXTRAS = ['"-" ', '"-" "-" ', 'via_upstream - "-" ', 'reset{overflow} - "TLS error: 1 2 3 4 x" ']


def test_the_default_format_is_one_queue_and_says_so():
    result = read(envoy(agent='a "quoted" 1 2 3 4 agent'))
    assert result.queues == {"default": JOB}
    assert "%UPSTREAM_CLUSTER%" in result.origins["default"].inferred[0]


@pytest.mark.parametrize("extra", EXTRAS)
@pytest.mark.parametrize("prefix", ["", "2025-06-02T09:00:02.000000001Z stdout F ", "envoy-1  | "])
def test_istio_has_a_queue_for_each_cluster(extra, prefix):
    notices = (
        "2025-06-02T09:00:00.000001Z\tinfo\tEnvoy proxy is ready\n"
        "[2025-06-02 09:00:00.001][1][info][main] starting main dispatch loop\n"
    )
    lines = [envoy(extra=extra, cluster=name) for name in (f"{CLUSTER};", "inbound|80||")]
    result = read(notices * 600 + "".join(prefix + line for line in lines))
    assert (result.queues, result.skipped) == ({CLUSTER: JOB, "inbound|80||": JOB}, {})


@pytest.mark.parametrize(
    ("flags", "host", "outcomes"),
    [
        ("UO", "-", [1]),
        ("UO,URX", "10.0.0.9:80", [1]),
        ("UT", "-", [2]),
        ("UT", "10.0.0.9:80", [0]),
        ("NR", "-", []),
        ("UH", "-", []),
    ],
)
def test_flags(flags, host, outcomes):
    as_json = envoy_json(response_flags=flags, upstream_host=None if host == "-" else host)
    for text in (envoy() + envoy(flags, host), envoy_json() + as_json):
        result = read(text)
        assert (result.only["outcome"], result.skipped) == ([0, *outcomes], {})


def test_a_refusal_with_no_cluster_goes_by_its_authority():
    refusal, served = envoy("UO", "-", EXTRAS[1], "-"), envoy(extra=EXTRAS[1], cluster=CLUSTER)
    assert read(refusal + served + refusal).queues[CLUSTER]["outcome"] == [1, 0, 1]
    both = served + envoy(extra=EXTRAS[1], cluster="canary") + refusal
    assert read(both).skipped == {"unknown_queue": 1}
    assert read(both, columns={"queue": "authority"}).queues["shop:80"]["outcome"] == [0, 0, 1]


def test_json_with_numbers_as_text_among_other_json():
    result = read('{"level":"info","msg":"ready"}\n' + envoy_json(duration="40"))
    assert (result.queues, result.skipped) == ({"shop": JOB}, {})


def test_a_format_of_ones_own_can_give_the_wait():
    log_format = (
        '%START_TIME(%s.%3f)% "%REQ(USER-AGENT):20%" %UPSTREAM_CLUSTER% %RESPONSE_FLAGS% '
        "%UPSTREAM_CONNECTION_POOL_READY_DURATION%/%DURATION%\\n"
    )
    result = read('1748854801.250 "a b" shop - 12/40\n', log_format=log_format)
    assert result.queues == {"shop": JOB | {"wait": [0.012]}}
    with pytest.raises(InputError, match="lacks %DURATION%"):
        read("x\n", log_format="%START_TIME% %RESPONSE_FLAGS%")


def test_a_refusal_that_comes_alone_with_no_cluster_key_goes_by_its_authority(monkeypatch):
    monkeypatch.setattr("bufferscope_adapters.formats.decoder.HEAD_LINES", 1)
    refusal = envoy_json(response_flags="UO", upstream_host=None).replace("upstream_cluster", "a")
    assert list(read(envoy_json() + refusal, [len(envoy_json())]).queues) == ["shop"]
