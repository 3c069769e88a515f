"""Brings an index up to date with a folder. A file's key is its absolute path."""

import math
import os
import time
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from hashstore.cli.media.encoders import Encoder
from hashstore.cli.media.files import Absent, Hashed, Outcome, Oversized, Stamp
from hashstore.cli.media.pictures import is_from_older_rules
from hashstore.cli.media.walking import Exclusions, walk
from hashstore.cli.media.workers import Workers
from hashstore.errors import InputError
from hashstore.io.reading.model import Bad
from hashstore.results import Record

# About as much work as is lost if the process is killed.
SECONDS_PER_COMMIT = 1.0
# Small files go to a worker together, and large ones singly, so that results keep coming.
_BYTES_PER_TASK = 1 << 20


class FolderSync:
    """One run over a folder: `compare`, then `hash_files`, and perhaps `prune`."""

    def __init__(
        self,
        index: Any,
        encoder: Encoder,
        folder: str,
        skipped: Callable[[str, str], None],
        patterns: Sequence[str] = (),
    ) -> None:
        """`skipped` is told the path and the reason for each file that cannot be hashed."""
        self._index, self._encoder, self._skipped = index, encoder, skipped
        # However the folder is spelled, and from wherever, its files get the same keys.
        self._root = os.path.realpath(folder)
        self.excluded = Exclusions(self._root, patterns)
        # The stamps in the index. An item that the user added in another way has None.
        self._stored: dict[str, Stamp | None] = {}
        # The unchanged pictures whose hashes may be wrong, with their records.
        self._doubtful: dict[str, Record] = {}
        self._present: set[str] = set()
        self._known_changed: set[str] = set()
        self._bytes_to_hash = 0
        # The folders that could not be looked into, each with a separator at its end.
        self._unlisted: list[str] = []
        self.to_hash: list[str] = []
        self.added = self.changed = self.unchanged = self.unreadable = self.oversized = 0
        self.corrected = 0
        # The files of other kinds, by suffix.
        self.others: Counter[str] = Counter()

    def compare(self, advance: Callable[[], object], *, rehash: bool = False) -> None:
        """Find the files that are new or have changed. With `rehash`, all count as changed."""
        inside = os.path.join(self._root, "")
        older = {}
        for record in self._index.records():
            if record.key.startswith(inside) or record.key == self._root:
                self._stored[record.key] = Stamp.of_payload(record.payload)
                if self._encoder.reads_pictures and is_from_older_rules(record.payload):
                    older[record.key] = record
        for path, stamp in walk(self._root, self.excluded):
            advance()
            if isinstance(stamp, Bad):
                if path == self._root:
                    raise InputError(f"{path}: {stamp.reason}")
                self._unlisted.append(os.path.join(path, ""))
                if not isinstance(stamp, Absent):
                    self._present.add(path)
                self._count_failure(path, stamp)
                continue
            self._present.add(path)
            if self._stored.get(path) not in (None, stamp):
                self._known_changed.add(path)
            is_same = self._stored.get(path) == stamp and not rehash
            if is_same and path in older:
                self._doubtful[path] = older[path]
            if is_same and path not in older:
                self.unchanged += 1
            elif self._encoder.may_read(path) or path == self._root:
                self.to_hash.append(path)
                self._bytes_to_hash += stamp.size
            else:
                self._count_failure(path, None)

    @property
    def doubtful(self) -> int:
        """How many of the files to hash have not changed, but were hashed by an older release."""
        return len(self._doubtful)

    def hash_files(self, workers: Workers, advance: Callable[[], object]) -> None:
        """Commit as the hashes come, so that the next run carries on where this one stops."""
        done: dict[str, Outcome] = {}
        # The first commit may have to load kernels. Made at once, it does so while the workers
        # are busy, and not after they have finished.
        committed_at = -math.inf
        per_task = _BYTES_PER_TASK * len(self.to_hash) // (self._bytes_to_hash + 1)
        try:
            outcomes = workers.map(self._encoder.hash_file, self.to_hash, min(per_task + 1, 32))
            for path, outcome in zip(self.to_hash, outcomes, strict=True):
                done[path] = outcome
                if not isinstance(outcome, Hashed):
                    self._count_failure(path, outcome)
                advance()
                if time.monotonic() - committed_at >= SECONDS_PER_COMMIT:
                    self._commit(done)
                    done, committed_at = {}, time.monotonic()
        except KeyboardInterrupt:
            self._commit(done)
            raise
        self._commit(done)

    def gone(self) -> list[str]:
        """The keys under the folder whose files are no longer there, or are now left out.

        What lies behind a broken link, or in a folder that cannot be listed, may yet come back.
        """
        unlisted = tuple(self._unlisted)
        return [k for k in self._stored if k not in self._present and not k.startswith(unlisted)]

    def prune(self) -> int:
        """Forget the files that are gone, and count them."""
        gone = self.gone()
        if gone and not self.added + self.changed + self.unchanged + self.corrected:
            raise InputError(
                f"{self._root} holds no {self._encoder.noun}s, as if its disk were not mounted, "
                "so nothing was pruned; 'hashstore delete' removes keys"
            )
        return self._index.delete_many(gone) if gone else 0

    def _commit(self, done: dict[str, Outcome]) -> None:
        hashed = {path: outcome for path, outcome in done.items() if isinstance(outcome, Hashed)}
        # A file that has changed and can no longer be read must not keep its old hash.
        outdated = [path for path in done if path not in hashed and path in self._known_changed]
        if outdated:
            self._index.delete_many(outdated)
        if hashed:
            with self._index.transaction():
                self._store(hashed)
        for path, outcome in hashed.items():
            self._count_success(path, outcome)

    def _store(self, hashed: dict[str, Hashed]) -> None:
        # The user may have added fields, even since this run began.
        records = self._index.get_many([path for path in hashed if path in self._doubtful])
        kept = {own.key: own.payload for own in records if own and isinstance(own.payload, dict)}
        codes, keys, payloads = [], [], []
        for path, (own, payload) in hashed.items():
            codes += own
            keys += [path] * len(own)
            # A key keeps its last payload, so one is enough for all of its codes.
            payloads += [kept.get(path, {}) | payload] + [None] * (len(own) - 1)
        self._index.add_many(codes, keys, payloads, replace=True)

    def _count_success(self, path: str, hashed: Hashed) -> None:
        if path not in self._stored:
            self.added += 1
        elif path not in self._doubtful:
            self.changed += 1
        elif hashed.has_code(self._doubtful[path].item, self._encoder.bits):
            self.unchanged += 1
        else:
            self.corrected += 1

    def _count_failure(self, path: str, failure: Bad | None) -> None:
        if failure is None:
            self.others[os.path.splitext(path)[1].lower()] += 1
            return
        if isinstance(failure, Oversized):
            self.oversized += 1
        else:
            self.unreadable += 1
        self._skipped(path, failure.reason)
