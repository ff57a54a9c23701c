"""The one progress bar."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from nlmixed.errors import require_flag


@contextmanager
def progress_bar(is_shown: bool, label: str, total: int | None = None) -> Iterator[Callable[..., object]]:
    """Gives the function to call after each step, or with a number of steps."""
    if not require_flag("progress", is_shown):
        yield lambda steps=1: None
        return
    from tqdm.auto import tqdm

    with tqdm(desc=label, total=total) as bar:
        yield bar.update
