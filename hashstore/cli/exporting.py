"""The export command, whose output `add` turns back into the same index."""

import json
from argparse import Namespace
from collections.abc import Iterator
from itertools import islice
from typing import Any
from urllib.parse import quote

from hashstore import plumbing
from hashstore.cli import opening
from hashstore.cli.filtering import where_of
from hashstore.cli.output import destination, progress_bar, write_parquet, write_rows
from hashstore.io import dataframes
from hashstore.io.reading.model import (
    EXPORT_FIELD,
    EXPORT_MARK,
    Settings,
    item_name_of,
)
from hashstore.io.tagged_json import dump_json
from hashstore.results import Record

_RECORDS_PER_PART = 4096


def export(arguments: Namespace) -> None:
    with destination(arguments) as parquet_file, opening.open_store(arguments) as store:
        index = opening.open_index(store, arguments.index)
        info = index.info()
        stored = vars(Settings.of(index)) | {"approximate": info.approximate or None}
        settings = {name: value for name, value in stored.items() if value is not None}
        fields, where = list(info.fields), where_of(arguments.where, index)
        described = {**settings, "fields": fields} if fields else settings
        total = None if where else len(index)
        records = iter(progress_bar("exporting", "keys", total, index.records(where=where)))
        if parquet_file:
            write_parquet(parquet_file, _arrow_parts(index, records, described))
            return
        names = ["key", item_name_of(index.kind), "payload"]
        rows = _rows(index, records)
        if arguments.json:
            # The settings are a field of the first record, so that every line is an item.
            first = dict(zip(names, next(rows, ()), strict=False))
            print(dump_json({**first, EXPORT_FIELD: described}))
        else:
            words = [f"{name}={value}".lower() for name, value in settings.items()]
            words += ["fields=" + ",".join(quote(name, "") for name in fields)] * bool(fields)
            print(EXPORT_MARK + " ".join(words))
            print("\t".join(names))
        write_rows(names, rows, as_json=arguments.json)


def _arrow_parts(index: Any, records: Iterator[Record], settings: dict[str, Any]) -> Iterator[Any]:
    """Payloads and objects are JSON, since a file's types are fixed before its last row is seen."""
    metadata = {EXPORT_FIELD: json.dumps(settings)}
    while True:
        part = list(islice(records, _RECORDS_PER_PART))
        yield dataframes.to_arrow(plumbing.arrow_columns(index, part), metadata, lists_as_json=True)
        if len(part) < _RECORDS_PER_PART:
            return


def _rows(index: Any, records: Iterator[Record]) -> Iterator[tuple[Any, Any, Any]]:
    for key, item, payload in records:
        for value in plumbing.exported_items(index, item):
            yield key, value, payload
