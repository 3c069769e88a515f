"""What the engine's calls work on: the files of one index, its kind, and its upkeep."""

from __future__ import annotations

from contextlib import AbstractContextManager
from functools import lru_cache
from typing import Generic, TypeVar

from hashstore.engine.kind import Kind
from hashstore.engine.search.request import parse_request
from hashstore.engine.upkeep.keeper import Keeper
from hashstore.storage.files import IndexFiles
from hashstore.storage.turns import Turn

OwnKind = TypeVar("OwnKind", bound=Kind, covariant=True)


class Engine(Generic[OwnKind]):
    def __init__(self, files: IndexFiles, kind: OwnKind, keeper: Keeper | None = None) -> None:
        self.files, self.kind, self.keeper = files, kind, keeper or Keeper(files, kind)
        self.after_commit = self.keeper.after_commit
        # Checking the arguments would take a third as long as a quick search.
        self.remembered_request = lru_cache(64, typed=True)(
            lambda k, radius, recall, method, measure: parse_request(
                k, radius, recall, method, kind, measure
            )
        )

    def writing(self) -> AbstractContextManager[Turn]:
        return self.files.writing(self.after_commit)
