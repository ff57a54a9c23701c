"""Work that is sent to other processes."""

import operator

import joblib
import pytest

from nlmixed.resampling.repeat import repeat


class Unreadable:
    def __reduce__(self):
        return int, ("no number",)


def test_what_a_worker_cannot_unpickle_is_an_error_and_no_hang():
    with joblib.parallel_config("multiprocessing"), pytest.raises(ValueError, match="no number"):
        repeat(operator.add, Unreadable(), [1, 2], "test", 2, False)
