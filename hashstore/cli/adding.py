"""The commands that change an index's items: add and delete."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from itertools import islice, takewhile
from pathlib import Path
from typing import Any

import hashstore
from hashstore import plumbing
from hashstore.cli import clips, encoding, opening
from hashstore.cli.filtering import where_for_deleting
from hashstore.cli.media.encoders import SHINGLES, Encoder
from hashstore.cli.output import note, progress_bar
from hashstore.cli.parser import UsageError
from hashstore.errors import Error, InputError, SchemaError
from hashstore.interrupts import clear_frames
from hashstore.io.reading.escaping import escape_field, unescape_field
from hashstore.io.reading.fields import indexed_types
from hashstore.io.reading.importing import import_rows
from hashstore.io.reading.inputs import Input, open_input
from hashstore.io.reading.keys import as_int_key
from hashstore.io.reading.model import (
    BLOCK_ROWS,
    ReadOptions,
    Rejects,
    Settings,
    counted,
    item_name_of,
    shown,
)
from hashstore.io.reading.streams import Source, Text
from hashstore.kinds import REGISTERED

# Flags that are not settings, but suit only one kind.
_KIND_OF_FLAG = {"form": "codes", "encoder": "codes", "distance": "objects"}


def add(arguments: Namespace) -> None:
    if arguments.file == "-" and sys.stdin.isatty():
        raise UsageError("give a FILE, or pipe the items to standard input")
    settings = _flagged_settings(arguments)
    with _store_kept_on_success(Path(arguments.store), arguments.timeout) as store:
        index, options = None, opening.read_options(arguments)
        options.field_types = dict(arguments.field)
        if arguments.index in store:
            _require_variants_if_flagged(arguments, store[arguments.index])
            _adopt_stored(settings, store[arguments.index])
            index = opening.open_with_distance(store, arguments)
            options.held_types = indexed_types(index)
        encoder = encoding.encoder_for_add(arguments, settings, index)
        has_videos = encoder is None and clips.adds_videos(arguments, settings)
        has_files = has_videos or (encoder is not None and encoding.reads_files(arguments, encoder))
        if arguments.exclude and not has_files:
            raise UsageError("--exclude needs a folder of pictures, text files or vPDQ files")
        table: Any = nullcontext() if has_files else _rows(arguments, encoder, options, settings)
        with table as rows:
            is_new = index is None
            if index is None:
                index = _create(store, arguments, settings)
            wanted = [*options.held_types, *(settings.fields or []), *options.field_types]
            fields = list(dict.fromkeys(wanted))
            try:
                if arguments.approximate or (is_new and settings.approximate is True):
                    plumbing.open_index(store, index.kind, index.name, {"approximate": True})
                if is_new and fields:  # While the index is empty, there is nothing to rewrite.
                    index.index_fields(*fields)
                if has_videos:
                    added = clips.add_videos(index, arguments)
                elif encoder and has_files:
                    _remember(index, encoder)
                    added = encoding.add_files(index, encoder, arguments)
                else:
                    if not encoder and settings.encoder and is_new:  # The export names one.
                        encoder = Encoder.checked(settings.encoder, settings.bits)
                    added = _import(index, rows, encoder, arguments)
            except BaseException as error:
                if is_new:
                    clear_frames(error)  # They hold maps, and Windows cannot remove a mapped file.
                    with suppress(Error):
                        plumbing.drop_if_unused(store, index)
                raise
        if not is_new and len(fields) > len(options.held_types):
            index.index_fields(*fields)
        is_variants = has_files and encoder and encoder.with_variants
        what = counted(added, "picture" if is_variants else item_name_of(index.kind))
        target = f"new index {index.name!r} ({_summary(index)})" if is_new else repr(index.name)
        note(f"added {what} to {target}, which now holds {counted(len(index), 'key')}")


def _rows(
    arguments: Namespace, encoder: Encoder | None, options: ReadOptions, settings: Settings
) -> Any:
    """A context that gives the rows of a table."""
    if encoder is None:
        return open_input(arguments.file, options, settings)
    return encoding.open_texts(arguments, arguments.file, options, settings)


def _flagged_settings(arguments: Namespace) -> Settings:
    kinds = {flag.name: kind.name for kind in REGISTERED.values() for flag in kind.settings}
    kinds |= _KIND_OF_FLAG | ({"encoder": "sets"} if arguments.encoder == SHINGLES else {})
    for kind in REGISTERED.values():
        if arguments.metric in kind.metrics:
            kinds["metric"] = kind.name
    flagged = {kind: flag for flag, kind in kinds.items() if getattr(arguments, flag) is not None}
    if len(flagged) > 1:
        clashes = " and ".join(f"--{flag} is for {kind}" for kind, flag in flagged.items())
        clashes = clashes.replace("--encoder", "--encode")
        raise UsageError(f"{clashes}; an index holds one kind")
    given = {name: getattr(arguments, name) for name in vars(Settings()) if name in vars(arguments)}
    given["metric"] = "tanimoto" if arguments.metric == "jaccard" else arguments.metric
    given["approximate"] = arguments.approximate or None
    if arguments.variants:
        given["multi"] = True
    settings = Settings(next(iter(flagged), None))
    vars(settings).update(given)
    return settings


def _require_variants_if_flagged(arguments: Namespace, index: Any) -> None:
    if arguments.variants and not getattr(index, "multi", False):
        raise SchemaError(
            f"index {index.name!r} was made without --variants, and holds one item for each key; "
            "name a new index"
        )


def _adopt_stored(settings: Settings, index: Any) -> None:
    for name, stored in vars(Settings.of(index)).items():
        flagged = getattr(settings, name)
        if flagged is None:
            setattr(settings, name, stored)
        elif stored is not None and flagged != stored:
            raise SchemaError(
                f"index {index.name!r} has {name.replace('_', ' ')} {stored}, but the flags ask "
                f"for {flagged}; leave them out, or name another index"
            )


def _create(store: Any, arguments: Namespace, settings: Settings) -> Any:
    name, kind = arguments.index, REGISTERED[str(settings.kind)]
    if not kind.needs_distance:
        return plumbing.open_index(store, kind.name, name, settings.of_new_index())
    if not arguments.distance:
        raise UsageError("the file holds objects, so give --distance MODULE:FUNCTION")
    return store.objects(name, opening.load_distance(arguments.distance), batched=arguments.batched)


def _summary(index: Any) -> str:
    settings = vars(Settings.of(index))
    return ", ".join(
        f"{name.replace('_', ' ')} {value}"
        for name, value in settings.items()
        if value and name != "kind"
    )


@contextmanager
def _store_kept_on_success(path: Path, timeout: float) -> Iterator[Any]:
    """Open or create a store. If the block fails, a new store that is still empty is removed."""
    missing = list(takewhile(lambda folder: not folder.exists(), [path, *path.parents]))
    is_new = bool(missing) or (path.is_dir() and not any(path.iterdir()))
    store = hashstore.open(path, timeout=timeout)
    try:
        yield store
    except BaseException:
        with suppress(Error, OSError):
            if is_new:
                plumbing.remove_if_empty(store)
                for folder in missing:
                    folder.rmdir()
        raise
    finally:
        store.close()


def _import(index: Any, rows: Input, encoder: Encoder | None, arguments: Namespace) -> int:
    reject = Rejects(rows.name, rows.unit, skip=arguments.skip_bad, note=note)
    added = 0

    def count(keys: Any) -> None:
        nonlocal added
        added += len(keys)
        bar.update(len(keys))

    with progress_bar("adding", "rows", rows.total) as bar, index.transaction():
        if encoder:
            _remember(index, encoder)
        import_rows(index, rows, reject, replace=arguments.replace, added=count)
    reject.report()
    return added


def _remember(index: Any, encoder: Encoder) -> None:
    if encoder.keeps_text or Settings.of(index).encoder == encoder.name:
        return
    if len(index):
        note(f"taking the codes that {index.name!r} has already to be {encoder.name} too")
    encoder.record_in(index)


def delete(arguments: Namespace) -> None:
    if sum(map(bool, (arguments.key, arguments.keys, arguments.where))) != 1:
        raise UsageError("give one of KEY arguments, --keys FILE and --where")
    with opening.open_store(arguments) as store, ExitStack() as stack:
        index = opening.open_index(store, arguments.index)
        if arguments.where:
            deleted = index.delete_where(where_for_deleting(arguments.where, index))
            note(f"deleted {counted(deleted, 'key')} from {index.name!r}")
            return
        integers = index.info().key_type == "int"
        keys: Iterator[Any] = iter(arguments.key)
        if arguments.keys:
            text = Text(Source(arguments.keys, stack), arguments.encoding, note)
            keys = _listed_keys(text, None if integers else index)
        if integers:
            keys = map(_integer_key, keys)
        asked = deleted = 0
        with index.transaction():
            while batch := list(islice(keys, BLOCK_ROWS)):
                asked += len(batch)
                deleted += index.delete_many(batch)
        absent = f"; {asked - deleted:,} not found" if asked > deleted else ""
        note(f"deleted {counted(deleted, 'key')} from {index.name!r}{absent}")


def _integer_key(text: str) -> int:
    key = as_int_key(text.strip())
    if key is None:
        raise InputError(f"key {shown(text)} is not a plain integer, as this index's keys are")
    return key


def _listed_keys(text: Text, index: Any) -> Iterator[str]:
    """A line may hold a key escaped, as we print it, or unescaped, as in C:\\new.

    Given an index of text keys, this takes whichever reading is one of its keys.
    """
    for number, key in text.lines():
        if fault := text.encoding_fault(key):
            raise InputError(f"{text.name}, line {number}: {fault}")
        if not key.strip():
            continue
        if index is not None and key != key.strip() and key not in index:
            key = key.strip()
        unescaped = unescape_field(key)
        if index is not None and unescaped != key == escape_field(unescaped):
            if key in index and unescaped in index:
                raise InputError(
                    f"{text.name}, line {number}: this may mean key {key!r} or key "
                    f"{unescaped!r}, and both exist; give the key as an argument instead"
                )
            key = key if key in index else unescaped
        yield key
