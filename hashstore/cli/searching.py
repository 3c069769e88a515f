"""The commands that ask questions: search and dups."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import nullcontext
from typing import Any

from hashstore.cli import opening
from hashstore.cli.output import counted, note, progress_bar, text_field, write_rows
from hashstore.cli.parser import UsageError
from hashstore.cli.reading.inputs import argument_input, open_input
from hashstore.cli.reading.model import Batch, Rejects, apply_to_good_rows
from hashstore.errors import InputError

# The answers to this many queries are in memory at once.
QUERIES_AT_ONCE = 1024


def search(arguments: Namespace) -> None:
    if bool(arguments.query) == bool(arguments.queries):
        raise UsageError("give either QUERY arguments or --queries FILE")
    names = ["query", "key", "distance", "payload"]
    wanted = slice(1 if len(arguments.query) == 1 else 0, 4 if arguments.payloads else 3)
    with opening.open_store(arguments) as store:
        index = opening.open_with_distance(store, arguments)
        options, settings = opening.read_options(arguments), opening.query_settings(index)

        def search_many(items: Any) -> Any:
            return index.search_many(
                items,
                arguments.k,
                radius=arguments.radius,
                recall=arguments.recall,
                payloads=arguments.payloads,
                method=arguments.method,
                threads=arguments.threads,
            )

        def answer(batch: Batch) -> None:
            labels = batch.keys or batch.places
            if arguments.query:
                labels = [arguments.query[place - 1] for place in batch.places]
            rows = (
                (label, hit.key, hit.distance, hit.payload)[wanted]
                for label, hits in zip(labels, search_many(batch.items), strict=True)
                for hit in hits
            )
            write_rows(names[wanted], rows, as_json=arguments.json)

        # A wrong option fails here, rather than being blamed on each query.
        search_many([])
        with (
            open_input(arguments.queries, options, settings)
            if arguments.queries
            else nullcontext(argument_input(arguments.query, options, settings)) as queries,
            progress_bar("searching", "queries", queries.total) as bar,
        ):
            reject = Rejects(queries.name, queries.unit, skip=arguments.skip_bad)
            for batch in queries.batches(reject):
                for start in range(0, len(batch.places), QUERIES_AT_ONCE):
                    stop = min(start + QUERIES_AT_ONCE, len(batch.places))
                    apply_to_good_rows(answer, batch.take(list(range(start, stop))), reject)
                    bar.update(stop - start)
        reject.report()


def dups(arguments: Namespace) -> None:
    with opening.open_store(arguments) as store:
        index = opening.open_index(store, arguments.index)
        if index.kind != "codes":
            raise InputError(
                f"dups is for codes, and {index.name!r} holds {index.kind}; "
                "use 'search --queries FILE --radius R'"
            )
        if arguments.groups:
            groups = index.groups(arguments.radius, threads=arguments.threads)
            if arguments.json:
                write_rows(["keys"], ([list(group)] for group in groups), as_json=True)
            else:
                sys.stdout.writelines("\t".join(map(text_field, group)) + "\n" for group in groups)
            found = counted(len(groups), "group")
        else:
            other = opening.open_index(store, arguments.other) if arguments.other else None
            pairs = index.pairs(arguments.radius, other=other, threads=arguments.threads)
            found = counted(_write_pairs(pairs, as_json=arguments.json), "pair")
        sys.stdout.flush()
        note(f"{found} within {counted(arguments.radius, 'bit')}")


def _write_pairs(pairs: Iterator[Any], *, as_json: bool) -> int:
    count = 0

    def rows() -> Iterator[Any]:
        nonlocal count
        for pair in progress_bar("pairing", "pairs", iterable=pairs):
            count += 1
            yield pair

    write_rows(["left", "right", "distance"], rows(), as_json=as_json)
    return count
