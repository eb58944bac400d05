import csv
import datetime as dt
import gzip
import io

import numpy as np
import pytest

from bufferscope import InputError
from bufferscope_adapters.formats.options import ReadOptions
from bufferscope_adapters.sources.metrics.saved import holds_metrics, read_saved
from bufferscope_adapters.sources.metrics.selector import Selector
from bufferscope_adapters.sources.metrics.store import Span
from tests.adapters.sources.metrics.stand_in import START, matrix, series, success

WANTED = {"queue_depth", "jobs_total"}
AWKWARD = 'out|80, "x" } \\ #y'
RANDOM = np.random.default_rng(0)
SERIES = [
    series("queue_depth", RANDOM.integers(0, 9, 60), queue=AWKWARD),
    series("jobs_total", np.cumsum(RANDOM.integers(1, 900, 60)), queue=AWKWARD),
]


def spelled(each):
    queue = each.labels["queue"].replace("\\", "\\\\").replace('"', '\\"')
    return f'{each.labels["__name__"]}{{queue="{queue}"}}'


def samples(every):
    return [
        (each, time, value)
        for each in every
        for time, value in zip(each.times.tolist(), each.values.tolist(), strict=True)
    ]


def openmetrics(every=SERIES):
    lines = [f'{spelled(s)} {v} {t / 1000} # {{trace="a"}} 1' for s, t, v in samples(every)]
    return "\n".join(["# TYPE queue_depth gauge", *lines, "other_metric 1 1780000000", "# EOF"])


def text_format(every=SERIES):
    return "".join(f"{spelled(s)} {v} {t}\r\n" for s, t, v in reversed(samples(every)))


def reply(every=SERIES):
    return success(matrix(every)).decode()


def table(rows, **dialect):
    file = io.StringIO()
    csv.writer(file, **dialect).writerows(rows)
    return file.getvalue()


def grafana(every=SERIES, time=lambda ms: ms, **dialect):
    rows = zip(
        map(time, every[0].times.tolist()), *(s.values.astype(int) for s in every), strict=True
    )
    return table([["Time", *map(spelled, every)], *rows], **dialect)


def stamp(milliseconds):
    return f"{dt.datetime.fromtimestamp(milliseconds / 1000, dt.UTC):%Y-%m-%d %H:%M:%S}"


def for_excel(every=SERIES):
    return "\ufeffsep=;\r\n" + grafana(every, stamp, delimiter=";")


def long_form(every=SERIES):
    rows = [(spelled(s), stamp(t), v) for s, t, v in samples(every)]
    return table([("Series", "Time", "Value"), *rows])


def read(tmp_path, *contents, **options):
    paths = [tmp_path / f"file{at}" for at in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    store = read_saved(list(map(str, paths)), ReadOptions(**options), WANTED)
    (page,) = store.pages([Selector("queue_depth"), Selector("jobs_total")], Span())
    return [each for found in page.series.values() for each in found]


def plain(every):
    return [(dict(each.labels), each.times.tolist(), each.values.tolist()) for each in every]


@pytest.mark.parametrize("form", [openmetrics, text_format, reply, grafana, for_excel, long_form])
@pytest.mark.parametrize(
    "saved", [str.encode, lambda text: gzip.compress(text.encode()), lambda t: t.encode("utf-16")]
)
def test_every_form_gives_the_same_series(tmp_path, form, saved):
    assert plain(read(tmp_path, saved(form().removeprefix("\ufeff")))) == plain(SERIES)
    assert holds_metrics(str(tmp_path / "file0"), ReadOptions(), WANTED)


def test_files_of_any_form_that_overlap_make_one_series(tmp_path):
    early, late = ([each.take(part) for each in SERIES] for part in (slice(40), slice(30, None)))
    assert plain(read(tmp_path, for_excel(late), reply(early))) == plain(SERIES)


def test_a_local_time_is_read_in_its_zone(tmp_path):
    local = grafana(time=lambda ms: stamp(ms + 7_200_000))
    assert plain(read(tmp_path, local, time_zone="Europe/Paris")) == plain(SERIES)


@pytest.mark.parametrize("step", [1, 5, 6])
@pytest.mark.parametrize("form", [grafana, reply])
def test_samples_that_a_graph_repeats_count_once(tmp_path, form, step):
    steps = np.arange(0, 59 * 15 + step, step)
    repeated = [
        series(each.labels["__name__"], each.values[steps // 15], step, queue=AWKWARD)
        for each in SERIES
    ]
    for found, true in zip(read(tmp_path, form(repeated)), SERIES, strict=True):
        assert found.values.tolist() == true.values.tolist()
        assert np.abs(found.times - true.times).max() < 1000 * step


def test_the_five_minutes_after_a_series_ends_are_not_a_stall(tmp_path):
    ended = [
        series(s.labels["__name__"], np.append(s.values[:30], [s.values[29]] * 20), instance="old")
        for s in SERIES
    ]
    found = read(tmp_path, reply([*ended, *SERIES]))
    assert [each.times[-1] - START for each in found] == [29 * 15_000, 59 * 15_000] * 2


@pytest.mark.parametrize(
    "content",
    [
        "time,depth,dropped\n0,1,0\n",
        "Time,arrival,service\n0,1,2\n",
        '{"status":200,"arrival":1,"service":2}\n',
        "# a comment\narrival service\n1 2\n",
        "job_7 0.25 1780000000 0.5\n",
        "",
    ],
)
def test_a_trace_is_not_taken_for_metrics(tmp_path, content):
    (tmp_path / "trace").write_text(content)
    assert not holds_metrics(str(tmp_path / "trace"), ReadOptions(), WANTED)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        ("# TYPE queue_depth gauge\nqueue_depth 3\n", "line 2: the sample has no time"),
        ('# HELP a b\nqueue_depth{a="b} 3 1780000000\n', "line 2: "),
        ("# HELP a b\nqueue_depth three 1780000000\n", "line 2: it is not a series, a number"),
        (reply()[:-40], "line 1 is not whole JSON"),
        (reply().replace('"__name__"', '"name"'), "have no names"),
        (success({"resultType": "vector", "result": []}), "ask for a range"),
        ('{"status":"error","errorType":"bad_data","error":"no such thing"}', "no such thing"),
        ("Time,queue_depth\n1780000000000,1.2 K\n", "line 2: '1.2 K' is not a plain number"),
        ("Time,queue_depth\n01/02/2026 10:00:00,1\n", "line 2: .* --date-order"),
        ("Time;queue_depth\n1780000000000;1.012\n", "line 2: the point in 1.012 may part"),
        ('Time,"queue_depth{q=""é""}"\n'.encode("cp1252"), "line 1: not UTF-8"),
        ("Time,queue_depth,queue_depth\n1780000000000,1,2\n", "two series have one name"),
        ('Time,"{job=""a""}"\n1780000000000,1\n', "with no rate or sum"),
        (gzip.compress(openmetrics().encode())[:-30], "cannot be read"),
    ],
    ids=range(14),
)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(tmp_path, content, said):
    with pytest.raises(InputError, match=f"file0.*{said}"):
        read(tmp_path, content)
