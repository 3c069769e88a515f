"""What the engine's calls work on: the files of one index, and its kind."""

from __future__ import annotations

from contextlib import AbstractContextManager
from functools import partial
from typing import Generic, TypeVar

from hashstore.engine.kind import Kind
from hashstore.engine.upkeep.after_write import after_write
from hashstore.storage.files import IndexFiles
from hashstore.storage.turns import Turn

OwnKind = TypeVar("OwnKind", bound=Kind, covariant=True)


class Engine(Generic[OwnKind]):
    def __init__(self, files: IndexFiles, kind: OwnKind) -> None:
        self.files, self.kind = files, kind
        self.after_commit = partial(after_write, files, kind)

    def writing(self) -> AbstractContextManager[Turn]:
        return self.files.writing(self.after_commit)
