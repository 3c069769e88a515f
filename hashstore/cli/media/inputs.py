"""Pictures and text as batches of codes, with the interface of `reading.inputs.Input`."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from hashstore.cli.media.encoders import Encoder
from hashstore.cli.media.files import Hashed
from hashstore.cli.media.texts import TEXT_FIELD, hash_text
from hashstore.cli.media.walking import walk
from hashstore.cli.media.workers import Workers
from hashstore.errors import InputError
from hashstore.io.reading.inputs import Input, open_input
from hashstore.io.reading.model import Bad, Batch, ReadOptions, Rejects, Settings, shown

# Hashing less text than this takes less time than starting a worker.
_CHARACTERS_WORTH_WORKERS = 2_000_000
_TEXTS_PER_TASK = 500
_FILES_PER_BATCH = 256


class TextColumn:
    """A table whose items are the hashes of its texts. Each text joins its row's payload."""

    def __init__(self, rows: Input, bits: int, workers: Workers) -> None:
        self.name, self.unit, self.total, self.keyed = rows.name, rows.unit, rows.total, rows.keyed
        self._rows, self._hash, self._workers = rows, partial(hash_text, bits), workers
        self._characters = 0

    def batches(self, reject: Rejects) -> Iterator[Batch]:
        for batch in self._rows.batches(reject):
            texts = batch.items
            codes = self._codes(texts)
            good = []
            for position, code in enumerate(codes):
                if isinstance(code, Bad):
                    reject(batch.places[position], code.reason)
                else:
                    good.append(position)
            payloads = list(map(_with_text, batch.payloads or [None] * len(texts), texts))
            if good:
                yield batch._replace(items=codes, payloads=payloads).take(good)

    def _codes(self, texts: list[Any]) -> list[int | Bad]:
        self._characters += sum(len(text) for text in texts if isinstance(text, str))
        if self._characters < _CHARACTERS_WORTH_WORKERS:
            return list(map(self._hash, texts))
        return list(self._workers.map(self._hash, texts, _TEXTS_PER_TASK))


def _with_text(payload: Any, text: Any) -> dict[str, Any]:
    if not isinstance(payload, dict):
        payload = {} if payload is None else {"payload": payload}
    if TEXT_FIELD in payload:  # Another column has the name, and must not be lost.
        name = TEXT_FIELD
        while name in payload:
            name += "_"
        payload = {**payload, name: payload[TEXT_FIELD]}
    return {**payload, TEXT_FIELD: text}


@contextmanager
def open_text_column(
    source: str, options: ReadOptions, settings: Settings, threads: int | None
) -> Iterator[TextColumn | Input]:
    """`options.item_column` names the column, and `settings` are those of the index."""
    options.item_name = "text"
    try:
        if settings.splits_texts:
            with open_input(source, options, settings) as rows:
                yield rows
            return
        as_objects = Settings("objects", key_type=settings.key_type)
        with open_input(source, options, as_objects) as rows, Workers(threads) as workers:
            yield TextColumn(rows, settings.bits or 0, workers)
    except InputError as error:
        raise type(error)(re.sub("--(object|set)-column", "--text-column", str(error))) from None


class QueryFolder:
    """The files under a folder as queries, each labelled with its path.

    Each item is a list: the file's code, and then those of its variants.
    """

    unit = "file"

    def __init__(
        self, folder: str, encoder: Encoder, workers: Workers, skipped: Callable[[str, str], None]
    ) -> None:
        self._encoder, self._workers, self._skipped = encoder, workers, skipped
        self._paths = []
        # The files of other kinds, by suffix.
        self.others: Counter[str] = Counter()
        for path, stamp in walk(folder):
            if isinstance(stamp, Bad):
                skipped(path, stamp.reason)
            elif encoder.may_read(path):
                self._paths.append(path)
            else:
                self.others[os.path.splitext(path)[1].lower()] += 1
        self.name, self.total = folder, len(self._paths)

    def batches(self, reject: Rejects) -> Iterator[Batch]:
        """As in `add`, a file that cannot be read is named and stops nothing."""
        codes: dict[str, list[int]] = {}
        outcomes = self._workers.map(self._encoder.hash_file, self._paths)
        for path, outcome in zip(self._paths, outcomes, strict=True):
            if isinstance(outcome, Hashed):
                codes[path] = outcome.codes
            elif outcome is None:
                self.others[os.path.splitext(path)[1].lower()] += 1
            else:
                self._skipped(path, outcome.reason)
            if codes and (len(codes) == _FILES_PER_BATCH or path == self._paths[-1]):
                yield Batch(range(1, len(codes) + 1), list(codes.values()), list(codes))
                codes = {}


class QueryArguments:
    """The QUERY arguments for an index with an encoder. Items are lists, as in `QueryFolder`."""

    name, unit = "command line", "query"

    def __init__(self, encoder: Encoder, queries: list[str]) -> None:
        self._codes = [_codes_of(encoder, query) for query in queries]
        self.total = len(queries)

    def batches(self, reject: Rejects) -> Iterator[Batch]:
        yield Batch(range(1, self.total + 1), self._codes)


def _codes_of(encoder: Encoder, query: str) -> list[Any]:
    """An argument is tried as a file, then as hex, and then as a text."""
    digits = -(-encoder.bits // 4)
    found: list[int] | int | Bad
    if encoder.keeps_text and not os.path.isfile(query):
        return [query]
    if os.path.isfile(query):
        outcome = encoder.hash_file(query) or Bad(f"it is not a {encoder.noun}")
        found = outcome.codes if isinstance(outcome, Hashed) else outcome
    elif len(bare := query.lower().removeprefix("0x")) == digits and _is_hex(bare):
        return [bare]
    elif os.path.isdir(query) and encoder.reads_pictures:
        found = Bad("it is a folder; give it as --queries")
    elif encoder.reads_pictures:
        found = Bad(f"there is no such picture, and it is not a code of {digits} hex digits")
    else:
        found = hash_text(encoder.bits, query)
    if isinstance(found, Bad):
        raise InputError(f"query {shown(query)}: {found.reason}")
    codes = found if isinstance(found, list) else [found]
    return codes if encoder.keeps_text else [f"{code:0{digits}x}" for code in codes]


def _is_hex(text: str) -> bool:
    return not text.strip("0123456789abcdef")
