"""What `watch` makes of logs that `replay` would read twice."""

import gzip

from tests.adapters.formats.written.formats import FORMATS
from tests.adapters.formats.written.requests import history
from tests.adapters.formats.written.wrappers import wrapped
from tests.adapters.live.rig import append, watch

LINES = FORMATS["haproxy"].lines(history(200))


def jobs(snapshot):
    return {queue: each.observed.jobs for queue, each in snapshot.estimates.items()}


def test_each_hosts_file_has_its_own_queues(tmp_path):
    for host in ("lb1", "lb2"):
        append(tmp_path / host, wrapped(LINES, "rsyslog", host))
    with watch(tmp_path / "lb1", tmp_path / "lb2") as rig:
        assert jobs(rig.run(3)) in ({"app": 200, "app@lb2": 200}, {"app": 200, "app@lb1": 200})


def test_a_compressed_copy_is_left_out(tmp_path, caplog):
    append(tmp_path / "log.1", wrapped(LINES))
    append(tmp_path / "log.1.gz", gzip.compress(wrapped(LINES).encode()))
    with watch(tmp_path / "log*") as rig:
        assert jobs(rig.run(3)) == {"app": 200}
    assert "log.1.gz is a compressed copy" in caplog.text


def test_damage_that_begins_later_withholds_the_figures(tmp_path):
    append(tmp_path / "log", wrapped(LINES[:100]))
    with watch(tmp_path / "log") as rig:
        assert not rig.estimate("app", 3).audit.withholding("loss")
        append(tmp_path / "log", wrapped(line for line in LINES[100:] for _ in "12"))
        assert "more than once" in rig.estimate("app", 3).audit.withholding("loss")[0]
