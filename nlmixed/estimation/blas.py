"""Keeps BLAS to one thread where more would cost time.

NumPy and SciPy each have a pool of threads that spin after every call. Between the many short calls of a crossed fit,
or of one by patterns of visits, they take the cores from the work, which then needs up to twice as long.
"""

from __future__ import annotations

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from nlmixed._kernels import threads
from nlmixed.core.compiled import CompiledModel

_WORTH_THREADS = 2000  # dense effects, from which their factor is most of the work


@cache
def _pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


class _Limit:
    """The pools belong to the process, so the first fit to come sets the limit, and the last to go lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limiter = _pools().limit(limits=1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limiter.restore_original_limits()


_ONE_THREAD = _Limit()


def suited_threads(model: CompiledModel) -> AbstractContextManager[None]:
    """It does nothing for other models, whose work is in our own kernels."""
    if not model.is_crossed:
        serial = model.spec.serial
        has_patterns = not model.space.q and serial is not None and serial.structure._is_free_form
        return _ONE_THREAD if has_patterns or model.correlation.term else nullcontext()
    from nlmixed.estimation.crossed.precision import sparsity_of

    gains = threads.count() > 1 and sparsity_of(model).pattern.n_dense >= _WORTH_THREADS
    return nullcontext() if gains else _ONE_THREAD
