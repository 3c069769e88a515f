"""The export command, whose output `add` turns back into the same index."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from hashstore.cli import opening
from hashstore.cli.escaping import dump_json
from hashstore.cli.output import progress_bar, write_rows
from hashstore.cli.reading.model import EXPORT_FIELD, EXPORT_MARK, ITEM_NAMES


def export(arguments: Namespace) -> None:
    with opening.open_store(arguments) as store:
        index = opening.open_index(store, arguments.index)
        stored = vars(opening.settings_of(index))
        settings = {name: value for name, value in stored.items() if value is not None}
        names = ["key", ITEM_NAMES[index.kind], "payload"]
        rows = _rows(index)
        if arguments.json:
            # The settings ride on the first record, so that every line is an item.
            first = dict(zip(names, next(rows, ()), strict=False))
            print(dump_json({**first, EXPORT_FIELD: settings}))
        else:
            words = (f"{name}={value}".lower() for name, value in settings.items())
            print(EXPORT_MARK + " ".join(words))
            print("\t".join(names))
        write_rows(names, rows, as_json=arguments.json)


def _rows(index: Any) -> Iterator[tuple[Any, Any, Any]]:
    kind = index.kind
    bits, multi = (index.bits, index.multi) if kind == "codes" else (0, False)
    # Packed bytes pad on the right, and hex on the left.
    padding, digits = -bits % 8, -(-bits // 4)
    for key, item, payload in progress_bar("exporting", "keys", len(index), index.records()):
        if kind == "codes":
            for code in item if multi else [item]:
                yield key, f"{int.from_bytes(code) >> padding:0{digits}x}", payload
        else:
            yield key, item.tolist() if kind == "vectors" else item, payload
