"""The commands that ask questions: search and dups."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from typing import Any

import numpy as np

from hashstore import plumbing
from hashstore.cli import encoding, opening
from hashstore.cli.filtering import where_of
from hashstore.cli.output import (
    destination,
    note,
    progress_bar,
    text_field,
    write_parquet,
    write_rows,
)
from hashstore.cli.parser import UsageError
from hashstore.errors import InputError
from hashstore.io.dataframes import to_arrow
from hashstore.io.reading.model import Batch, Rejects, apply_to_good_rows, as_list, counted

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
        where = where_of(arguments.where, index)

        def search_many(items: Any) -> Any:
            return index.search_many(
                items,
                arguments.k,
                radius=arguments.radius,
                recall=arguments.recall,
                where=where,
                payloads=arguments.payloads,
                method=arguments.method,
                threads=arguments.threads,
            )

        def answer(batch: Batch) -> None:
            labels = batch.places if batch.keys is None else as_list(batch.keys)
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
            encoding.open_queries(index, arguments, options, settings) as queries,
            progress_bar("searching", "queries", queries.total) as bar,
        ):
            reject = Rejects(queries.name, queries.unit, skip=arguments.skip_bad, note=note)
            for batch in queries.batches(reject):
                for start in range(0, len(batch.places), QUERIES_AT_ONCE):
                    stop = min(start + QUERIES_AT_ONCE, len(batch.places))
                    apply_to_good_rows(answer, batch.span(start, stop), reject)
                    bar.update(stop - start)
        reject.report()
