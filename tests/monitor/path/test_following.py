import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from bufferscope.path.behaviours.log import following


@given(st.lists(st.sampled_from([0.0, 1.0, 2.0, 2.0**52, np.nan]), max_size=80))
def test_each_job_is_followed_by_the_next_with_its_label(labels):
    expected = [
        next((later for later in range(job + 1, len(labels)) if labels[later] == label), -1)
        for job, label in enumerate(labels)
    ]
    assert following(np.array(labels, float)).tolist() == expected
