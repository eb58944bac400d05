import pytest

from tests.end_to_end.behaviours import side_by_side

EXPECTED = {
    side_by_side.envoy: {"servers": 6, "order": "fifo"},
    side_by_side.haproxy: {"servers": 18, "retries": 1, "timeout": pytest.approx(0.16, rel=0.02)},
    side_by_side.nginx: {"servers": 1, "keyed": True},
    side_by_side.opentelemetry: {"servers": 1, "batch_size": 20, "when_full": "drop-oldest"},
}


@pytest.mark.real_time
@pytest.mark.parametrize("system", EXPECTED)
def test_each_limit_is_predicted_from_the_others_logs_with_no_option(system, tmp_path):
    results, errors = side_by_side.predictions(system(tmp_path))
    for result in results.values():
        assert result["audit"]["replay_fits"] is True, result["audit"]["reasons"]
        assert {name: result["behaviour"][name] for name in EXPECTED[system]} == EXPECTED[system]
    assert len(errors) >= 9
    assert errors == pytest.approx(dict.fromkeys(errors, 0), abs=0.15)
