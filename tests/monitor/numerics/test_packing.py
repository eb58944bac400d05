import numpy as np
import pyarrow as pa
from hypothesis import given, settings
from hypothesis import strategies as st

from bufferscope.numerics.packing import Decimals, Sparse, narrowed

DECIMAL = st.integers(-(10**15), 10**15).map(lambda digits: digits / 1000)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.floats() | DECIMAL, min_size=1))
def test_decimals_give_back_every_bit(values):
    values = np.array(values)
    assert Decimals.of(values).whole().tobytes() == values.tobytes()


def test_a_logs_times_compress_to_about_their_digits():
    times = np.random.default_rng(0).exponential(1, 4000).cumsum().round(3)
    packed = Decimals.of(times)
    size = len(pa.Codec("zstd", 1).compress(packed.digits.tobytes() + packed.errors.tobytes()))
    assert size < 2 * len(times)


@settings(derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([0, 0, 0, 1, -128, 127, 128, -129, 2**31, 0.5, np.nan])))
def test_a_sparse_array_gives_back_every_value(values):
    values = np.array([values, values[::-1]], dtype=float)
    np.testing.assert_array_equal(Sparse.of(values).whole(), values)


def test_a_narrowed_part_does_not_keep_the_whole_in_memory():
    whole = np.arange(1000) / 2
    part = narrowed(whole[:3])
    assert part.tolist() == [0, 0.5, 1]
    assert not np.shares_memory(part, whole)
