"""Seeds for the streams of streams.pxd."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray


def stream_states(n: int, seed: int | None, *purpose: int) -> NDArray[np.uint64]:
    """(n, 4). One seed gives unrelated streams for different purposes."""
    words = np.random.SeedSequence(seed, spawn_key=purpose).generate_state(4 * n, np.uint64)
    return np.asarray(words, np.uint64).reshape(n, 4)
