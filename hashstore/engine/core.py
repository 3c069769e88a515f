"""What the engine's calls work on: the files of one index, its kind, and its upkeep."""

from __future__ import annotations

from contextlib import AbstractContextManager
from typing import Generic, TypeVar

from hashstore.engine.kind import Kind
from hashstore.engine.upkeep.keeper import Keeper
from hashstore.storage.files import IndexFiles
from hashstore.storage.turns import Turn

OwnKind = TypeVar("OwnKind", bound=Kind, covariant=True)


class Engine(Generic[OwnKind]):
    def __init__(self, files: IndexFiles, kind: OwnKind, keeper: Keeper | None = None) -> None:
        self.files, self.kind, self.keeper = files, kind, keeper or Keeper(files, kind)
        self.after_commit = self.keeper.after_commit

    def writing(self) -> AbstractContextManager[Turn]:
        return self.files.writing(self.after_commit)
