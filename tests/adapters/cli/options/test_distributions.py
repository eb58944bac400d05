import math

import numpy as np
import pytest

from bufferscope_adapters.cli.options import distributions


@pytest.mark.parametrize(
    ("text", "made"),
    [
        ("exp:250ms", "Exponential(0.25)"),
        ("Deterministic: 2", "Deterministic(2)"),
        ("gamma:1m, 0.5", "Gamma(60, 0.5)"),
        ("lognormal:1e-3,4", "Lognormal(0.001, 4)"),
        ("pareto:3,2.5", "Pareto(3, 2.5)"),
    ],
)
def test_each_family_is_read(text, made):
    assert repr(distributions.distribution(text)) == made


def test_a_file_is_read_as_samples(tmp_path):
    (path := tmp_path / "a:b.txt").write_text("1\n1\n4\n")
    assert distributions.distribution(str(path)).mean == 2


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("2", [2, 2, 2, 2]),
        ("linear:3,-1", [3, 2, 1, 0]),
        ("exp:2,-1", [2, 2 / math.e, 2 / math.e**2, 2 / math.e**9]),
        ("step:5,1,4,2,3", [5, 5, 4, 3]),
        ("points:1,2,3,6", [2, 2, 4, 6]),
    ],
)
def test_each_function_of_the_workload_is_read(text, values):
    assert distributions.profile(text)(np.array([0.0, 1, 2, 9])) == pytest.approx(values)


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (distributions.distribution, "gamma:1", "gamma:MEAN,SCV"),
        (distributions.distribution, "exp:fast", "not a duration"),
        (distributions.distribution, "exp:0", "mean must be"),
        (distributions.distribution, "weibull:1,2", "not a distribution"),
        (distributions.distribution, ".", "not a distribution"),
        (distributions.number_or_profile, "-1", "0 or more"),
        (distributions.number_or_profile, "step:1,2", "not a function"),
        (distributions.number_or_profile, "points:2,1,1,1", "must rise"),
    ],
)
def test_a_bad_text_is_refused_with_its_cause(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)
