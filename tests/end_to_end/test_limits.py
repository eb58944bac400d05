"""Input that is past a limit is refused with that limit's name."""

import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.end_to_end.proxies import eventually
from tests.programs import BUFFERSCOPE, in_process

DEEP = '{"arrival": 1, "service": 2, "a": ' + "[" * 64 + "]" * 64 + "}\n"
NESTED = '{"arrival": 1, "service": 2, "a": ' + '{"a":' * 64 + "1" + "}" * 65 + "\n"
LATE = (
    "10.1.0.7:4120 [02/Jun/2191:09:00:01.250] fe be/s1 2/12/1/20/40 200 512 - - ---- 6/6/5/3/0 0/1 "
    '"GET /a HTTP/1.1"\n'
)


def wide(header):
    return header + ",".join(f"c{at}" for at in range(1999)) + "\n" + ("1," * 2000 + "1\n") * 3


@pytest.mark.parametrize(
    ("text", "limit"),
    [
        pytest.param(wide("arrival,service,"), "the limit is 2,000", id="columns"),
        pytest.param(wide("a,b,").replace("c1997,c1998", "arrival,service"), "2,000", id="last"),
        pytest.param(DEEP * 3, "limit of 64", id="lists"),
        pytest.param(NESTED * 3, "limit of 64", id="objects"),
        pytest.param("arrival,service\n" + "2191-01-01T00:00:00Z,1\n" * 3, "2190", id="year"),
        pytest.param('{"arrival": "1899-01-01 00:00:00", "service": 1}\n', "1900", id="early"),
        pytest.param(LATE * 3, "2190", id="haproxy's year"),
    ],
)
def test_the_limit_is_named(tmp_path, text, limit):
    (tmp_path / "trace").write_text(text)
    done = in_process("replay", tmp_path / "trace")
    assert done.returncode == 2
    assert limit in done.stderr.partition("error: ")[2]


@pytest.mark.parametrize(("capacities", "said"), [("5,2048", False), ("5,2049", True)])
def test_distributions_say_where_they_stop(tmp_path, capacities, said):
    (tmp_path / "trace").write_text("arrival,service\n1,2\n2,1\n")
    for source in (
        ("replay", tmp_path / "trace"),
        ("solve", "--arrival-rate=1", "--service=exp:0.5"),
    ):
        done = in_process(*source, "--distributions", "--capacities", capacities, "--output=json")
        assert (done.returncode, "up to 2,048" in done.stdout) == (0, said)


@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="needs /proc to see the sort begin")
def test_a_stop_during_an_external_sort_leaves_nothing(tmp_path):
    arrival = np.random.default_rng(0).permutation(1_500_000).tolist()
    (tmp_path / "jobs.csv").write_text("arrival,service\n" + "".join(map("{},1\n".format, arrival)))
    (scratch := tmp_path / "scratch").mkdir()

    def sorting():
        opened = [os.path.realpath(each) for each in Path(f"/proc/{process.pid}/fd").iterdir()]
        return any(each.startswith(str(scratch)) for each in opened)

    command, env = [BUFFERSCOPE, "replay", tmp_path / "jobs.csv"], {"TMPDIR": str(scratch)}
    with subprocess.Popen(command, env=os.environ | env, stdout=subprocess.DEVNULL) as process:
        eventually(lambda: process.poll() is not None or sorting())
        process.terminate()
    assert (process.returncode, list(scratch.iterdir())) == (-signal.SIGTERM, [])
