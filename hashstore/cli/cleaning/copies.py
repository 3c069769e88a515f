"""One member of a group: its record, the state of its file, and what was decided about it."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from hashstore import plumbing
from hashstore.cli.media.encoders import Encoder
from hashstore.cli.media.files import Stamp, unreadable
from hashstore.cli.media.judging import Verdict
from hashstore.cli.media.texts import TEXT_FIELD
from hashstore.cli.media.walking import is_in_bin
from hashstore.cli.parser import UsageError
from hashstore.errors import InputError
from hashstore.results import Key, Record


@dataclass(eq=False)
class Copy:
    """An item that has a duplicate."""

    key: Key
    item: Any
    payload: Any
    # Whether it is from the index that `--other` names.
    is_other: bool = False
    is_protected: bool = False
    # Set if the item was made from a file.
    stamp: Stamp | None = None
    # Why its hash no longer stands for the file: that has changed or gone.
    fault: str | None = None
    # The same for all the names of one file.
    identity: object = None
    # Its hard links, which are not members themselves.
    other_names: list["Copy"] = field(default_factory=list)
    # What a picture's file showed, once it has been ranked.
    verdict: Verdict | None = None
    # If it could go, the copy that stays in its place, and their distance.
    keeper: "Copy | None" = None
    distance: float | None = None
    # Why it is not listed, though a copy that stays is within the radius.
    objection: str | None = None

    @property
    def path(self) -> str:
        return str(self.key)

    @property
    def is_in_bin(self) -> bool:
        """Also if it is a link that leads into one."""
        if self.stamp is None:
            return False
        return is_in_bin(self.path) or (self.is_link and is_in_bin(os.path.realpath(self.path)))

    @cached_property
    def is_link(self) -> bool:
        """Whether a symbolic link leads to it."""
        return self.identity is not None and os.path.realpath(self.path) != self.path

    @cached_property
    def digest(self) -> object:
        try:
            with open(self.path, "rb") as file:
                return hashlib.file_digest(file, "sha256").digest()
        except OSError:
            return object()

    def has_bytes_of(self, other: "Copy") -> bool:
        if self.fault or other.fault or not self.stamp or not other.stamp:
            return False
        return self.stamp.size == other.stamp.size and self.digest == other.digest


class Protection:
    """The prefixes of `--protect`. A folder is matched whole, however its path was typed."""

    def __init__(self, prefixes: Sequence[str], sides: Sequence["Side"]) -> None:
        has_files = any(side.encoder for side in sides)
        spellings = {prefix: self._spellings(prefix, has_files) for prefix in prefixes}
        self._starts = tuple(start for own in spellings.values() for start in own)
        named = [side for side in sides if plumbing.key_type(side.index) != "int"]
        if prefixes and not named:
            raise UsageError("--protect needs keys that are text, and these are integers")
        for prefix, starts in spellings.items():
            # A mistyped prefix would leave the user sure that something is safe when it is not.
            if not any(key.startswith(tuple(starts)) for side in named for key in side.index):
                raise InputError(f"no key is under --protect {prefix!r}")

    @staticmethod
    def _spellings(prefix: str, has_files: bool) -> list[str]:
        if not prefix:
            raise UsageError("--protect needs a prefix that is not empty")
        if not has_files:
            return [prefix]
        path = os.path.expanduser(prefix)
        paths = [prefix, os.path.abspath(path), os.path.realpath(path)]
        is_folder = os.path.isdir(path) or prefix.endswith(("/", os.sep))
        return [os.path.join(own, "") for own in paths] if is_folder else paths

    def covers(self, copy: Copy) -> bool:
        if not self._starts or not isinstance(copy.key, str):
            return False
        return copy.key.startswith(self._starts) or (
            copy.is_link and os.path.realpath(copy.key).startswith(self._starts)
        )


class Side:
    """One of the indexes whose items are compared."""

    def __init__(self, index: Any, *, is_other: bool = False) -> None:
        self.index, self.is_other, self.encoder = index, is_other, Encoder.of(index)
        self.has_pictures = self.encoder is not None and self.encoder.reads_pictures
        self.is_multi = bool(getattr(index, "multi", False))

    def queries_of(self, copy: Copy) -> list[Any]:
        return copy.item if self.is_multi else [copy.item]

    def copy_under(self, key: Key) -> Copy | None:
        try:
            return self.copy_of(self.index.get(key))
        except KeyError:  # Another process has just deleted it.
            return None

    def copy_of(self, record: Record) -> Copy:
        copy = Copy(*record, is_other=self.is_other)
        # A row of a table may have columns that look like a file's stamp.
        is_row = isinstance(copy.payload, dict) and TEXT_FIELD in copy.payload
        if self.encoder and self.encoder.keeps_text:
            is_row = not os.path.isabs(copy.path)
        if self.has_pictures or (self.encoder and not is_row):
            copy.stamp = Stamp.of_payload(copy.payload)
        if copy.stamp is None:
            return copy
        try:
            status = os.stat(copy.path)
        except (OSError, ValueError) as error:
            copy.fault = unreadable(error).reason
            return copy
        if Stamp.of_file(status) != copy.stamp or not os.path.isfile(copy.path):
            copy.fault = "it has changed since it was hashed"
        # Some file systems have no inodes to give.
        copy.identity = (status.st_dev, status.st_ino or os.path.realpath(copy.path))
        return copy
