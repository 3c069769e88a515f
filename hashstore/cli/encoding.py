"""What `add` and `search` do for an index of pictures or text."""

import os
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from hashstore.cli.media import formats, inputs
from hashstore.cli.media.encoders import SHINGLES, Encoder
from hashstore.cli.media.syncing import FolderSync
from hashstore.cli.media.walking import Exclusions
from hashstore.cli.media.workers import Workers
from hashstore.cli.output import note, progress_bar
from hashstore.cli.parser import UsageError
from hashstore.errors import SchemaError
from hashstore.io.reading.escaping import escape_field
from hashstore.io.reading.inputs import argument_input, open_input
from hashstore.io.reading.model import ReadOptions, Settings, counted

_SUFFIXES_SHOWN = 6
_USUAL_WORDS = 5


def encoder_for_add(arguments: Namespace, settings: Settings, index: Any) -> Encoder | None:
    """The encoder that the input needs, or None if it needs none. Fills in `settings` to suit."""
    if arguments.encoder == SHINGLES or settings.splits_texts:
        return _shingles_for_add(arguments, settings, index)
    path = arguments.file
    may_have_variants = arguments.variants or (index is not None and Encoder.of(index))
    is_folder, name = os.path.isdir(path), settings.encoder
    if not (arguments.encoder or (name and (is_folder or _holds_raw_items(arguments, name)))):
        if arguments.text_column or arguments.prune:
            flag = "--prune" if arguments.prune else "--text-column"
            raise UsageError(f"{flag} needs {'a folder' if name else '--encode'}")
        if arguments.variants:
            raise UsageError("--variants needs a folder of pictures, and --encode")
        _note_codes_expected(arguments, name)
        return None
    encoder = Encoder.checked(str(name), settings.bits, arguments.encoding, settings.multi)
    if arguments.variants and not encoder.reads_pictures:
        raise UsageError(f"--variants is for pictures, and {name} hashes text")
    _require_no_code_flags(arguments, encoder)
    _require_source(arguments, encoder)
    has_own_multi = settings.multi and not (encoder.with_variants and may_have_variants)
    if settings.kind not in (None, "codes") or has_own_multi or settings.metric == "tanimoto":
        raise SchemaError(f"--encode {name} needs an index of Hamming codes, one for each key")
    _require_keys_of_files(arguments, encoder, settings)
    encoder.require_libraries()
    settings.kind, settings.bits = "codes", encoder.bits
    return encoder


def _shingles_for_add(arguments: Namespace, settings: Settings, index: Any) -> Encoder:
    encoder = Encoder(SHINGLES, 0, arguments.encoding)
    if index is not None and not Settings.of(index).splits_texts:
        raise SchemaError(f"index {index.name!r} holds collections, not texts; name a new index")
    if settings.words and settings.characters:
        own = f", and {index.name!r} has the other" if index is not None else ""
        raise UsageError(f"texts are split by one of --words and --characters{own}")
    if arguments.variants:
        raise UsageError("--variants is for pictures, and shingles are of text")
    _require_source(arguments, encoder)
    _require_keys_of_files(arguments, encoder, settings)
    if not settings.splits_texts:
        settings.words = _USUAL_WORDS
    settings.encoder = None
    return encoder


def _require_source(arguments: Namespace, encoder: Encoder) -> None:
    path = arguments.file
    if path != "-":
        os.stat(path)  # A folder that is missing is an error, and never a reason to prune.
    elif encoder.reads_pictures:
        raise UsageError(f"--encode {encoder.name} needs a folder of pictures")
    if arguments.prune and (arguments.text_column or not os.path.isdir(path)):
        raise UsageError("--prune needs a folder of pictures or text files")


def _require_keys_of_files(arguments: Namespace, encoder: Encoder, settings: Settings) -> None:
    if reads_files(arguments, encoder):
        if settings.key_type == "int":
            raise SchemaError("the keys of files are their paths, but this index has integer keys")
        if arguments.key_column:
            raise UsageError("the keys of files are their paths, so leave out --key-column")


def _holds_raw_items(arguments: Namespace, name: str) -> bool:
    """Whether the file holds texts or is a picture. Any other holds codes, as an export does."""
    if name == "simhash":
        return _names_texts(arguments)
    return bool(arguments.text_column) or _is_picture(arguments.file)


def _is_picture(path: str) -> bool:
    return path.lower().endswith(formats.SUFFIXES) and os.path.isfile(path)


def _note_codes_expected(arguments: Namespace, name: str | None) -> None:
    """Warn, since a table of texts may have a column that looks like codes, such as long ids."""
    if name == "simhash" and not (arguments.form or arguments.item_column):
        note("reading the file as codes; for texts, give --text-column or --format lines")


def _names_texts(arguments: Namespace) -> bool:
    return bool(arguments.text_column) or arguments.format == "lines"


def _is_table_of_texts(arguments: Namespace, encoder: Encoder) -> bool:
    """Whether `--queries` names one. An index of shingles has no codes that a file could hold."""
    if encoder.keeps_text and not os.path.isdir(arguments.queries):
        return True
    return not encoder.reads_pictures and _names_texts(arguments)


def _require_no_code_flags(arguments: Namespace, encoder: Encoder) -> None:
    if arguments.item_column or arguments.form:
        raise UsageError(f"{encoder.name} makes the codes, so leave out --code-column and --form")
    if arguments.text_column and encoder.reads_pictures:
        raise UsageError(
            f"--text-column is for simhash or shingles; {encoder.name} hashes pictures"
        )


def reads_files(arguments: Namespace, encoder: Encoder) -> bool:
    """Whether each file is an item, rather than each row of a table."""
    return encoder.reads_pictures or (os.path.isdir(arguments.file) and not arguments.text_column)


def open_texts(arguments: Namespace, path: str, options: ReadOptions, settings: Settings) -> Any:
    options.item_column = arguments.text_column or options.item_column
    return inputs.open_text_column(path, options, settings, arguments.threads)


def add_files(index: Any, encoder: Encoder, arguments: Namespace) -> int:
    """Hash what is new or has changed, report on the rest, and count the new files."""
    sync = FolderSync(index, encoder, arguments.file, note_skipped, arguments.exclude)
    with progress_bar("listing", "files") as bar:
        sync.compare(bar.update, rehash=arguments.replace)
    note_unused(sync.excluded)
    if sync.doubtful:
        note(f"checking {counted(sync.doubtful, 'picture')} that an older release hashed")
    with (
        progress_bar("hashing", "files", len(sync.to_hash)) as bar,
        Workers(arguments.threads) as workers,
    ):
        sync.hash_files(workers, bar.update)
    note_other_kinds(sync.others)
    counts = {
        "new": sync.added,
        "changed": sync.changed,
        "corrected": sync.corrected,
        "unchanged": sync.unchanged,
        "unreadable": sync.unreadable,
        "oversized": sync.oversized,
    }
    found = ", ".join(f"{count:,} {state}" for state, count in counts.items() if count)
    note(f"{encoder.noun}s in {arguments.file}: {found or 'none'}")
    if arguments.prune:
        note(f"pruned {counted(sync.prune(), 'key')}")
    elif gone := sync.gone():
        files = counted(len(gone), "file")
        note(f"the index still has {files} no longer there, or now left out; see --prune")
    return sync.added


def note_unused(excluded: Exclusions) -> None:
    for pattern in excluded.unused:
        note(f"--exclude {escape_field(pattern)} matches nothing")


def note_other_kinds(suffixes: Counter[str]) -> None:
    if not suffixes:
        return
    common = suffixes.most_common(_SUFFIXES_SHOWN)
    kinds = [f"{count:,} {escape_field(suffix) or 'with no suffix'}" for suffix, count in common]
    listed = ", ".join(kinds + ["..."] * (len(suffixes) > len(common)))
    note(f"passed over {counted(suffixes.total(), 'file')} of other kinds ({listed})")


def note_skipped(path: str, reason: str) -> None:
    note(f"skipped {path if path.isprintable() else escape_field(path)}: {reason}")


def gives_lists(queries: Any) -> bool:
    """Whether each item of what `open_queries` gave is a list of codes, and not one code."""
    return isinstance(queries, inputs.QueryFolder | inputs.QueryArguments)


@contextmanager
def open_queries(
    index: Any, arguments: Namespace, options: ReadOptions, settings: Settings
) -> Iterator[Any]:
    """The queries of a search, encoded if the index has an encoder and they are not codes."""
    says_codes = arguments.form or arguments.item_column
    encoder = None if says_codes else Encoder.of(index, arguments.encoding)
    if arguments.text_column and (not encoder or encoder.reads_pictures or arguments.query):
        raise UsageError("--text-column is for --queries FILE, on an index of texts")
    path = arguments.queries
    if not path and encoder:
        yield inputs.QueryArguments(encoder, arguments.query)
    elif not path:
        yield argument_input(arguments.query, options, settings)
    elif encoder and _is_table_of_texts(arguments, encoder):
        with open_texts(arguments, path, options, settings) as texts:
            yield texts
    elif encoder and (os.path.isdir(path) or (encoder.reads_pictures and _is_picture(path))):
        encoder.require_libraries()
        with Workers(arguments.threads) as workers:
            folder = inputs.QueryFolder(path, encoder, workers, note_skipped)
            yield folder
        note_other_kinds(folder.others)
    else:
        _note_codes_expected(arguments, settings.encoder)
        with open_input(path, options, settings) as queries:
            yield queries
