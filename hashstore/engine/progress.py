"""Progress bars on standard error."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator

from hashstore.forking import load

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"


@contextlib.contextmanager
def progress_bar(shown: bool, label: str, total: float) -> Iterator[Callable[[float], object]]:
    """A function to call with each amount of work done."""
    if not shown:
        yield lambda amount: None
        return
    with load("tqdm").tqdm(desc=label, total=max(total, 1), bar_format=_FORMAT) as bar:
        yield lambda amount: bar.update(min(amount, bar.total - bar.n))
        bar.update(bar.total - bar.n)
