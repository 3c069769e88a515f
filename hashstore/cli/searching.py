"""The search command."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from hashstore.cli import clips, encoding, opening
from hashstore.cli.filtering import where_of
from hashstore.cli.output import note, progress_bar, write_rows
from hashstore.cli.parser import UsageError
from hashstore.engine.search.grouping import leaders_among
from hashstore.io.reading.model import Batch, Rejects, apply_to_good_rows, as_list
from hashstore.results import Hit

# The answers to this many queries are in memory at once.
QUERIES_AT_ONCE = 1024
_USUAL_K = 10


def search(arguments: Namespace) -> None:
    if bool(arguments.query) == bool(arguments.queries):
        raise UsageError("give either QUERY arguments or --queries FILE")
    names = ["query", "key", "distance", "payload"]
    wanted = slice(1 if len(arguments.query) == 1 else 0, 4 if arguments.payloads else 3)
    with opening.open_store(arguments) as store:
        index = opening.open_with_distance(store, arguments)
        options, settings = opening.read_options(arguments), opening.query_settings(index)
        where = where_of(arguments.where, index)
        if arguments.containment and index.kind != "sets":
            raise UsageError(f"--containment is for sets, and {index.name!r} holds {index.kind}")
        if arguments.match:
            clips.match(index, where, arguments)
            return

        def search_many(items: Any) -> Any:
            return index.search_many(
                items,
                arguments.k,
                radius=arguments.radius,
                recall=arguments.recall,
                where=where,
                group_by=arguments.group_by,
                payloads=arguments.payloads or arguments.group_by is not None,
                method=arguments.method,
                threads=arguments.threads,
                measure="containment" if arguments.containment else None,
            )

        def answer(batch: Batch) -> None:
            labels = batch.places if batch.keys is None else as_list(batch.keys)
            if arguments.query:
                labels = [arguments.query[place - 1] for place in batch.places]
            found: Any
            if encoding.gives_lists(queries):
                most = arguments.k or (_USUAL_K if arguments.radius is None else None)
                answers = search_many(list(chain(*batch.items)))
                found = _merged(answers, batch.items, most, arguments.group_by)
            else:
                found = search_many(batch.items)
            rows = (
                (label, hit.key, hit.distance, hit.payload)[wanted]
                for label, hits in zip(labels, found, strict=True)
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


def _merged(
    answers: Sequence[Any], lists: list[Any], most: int | None, group_by: str | None
) -> Iterator[list[Hit]]:
    """One answer for each list of codes, with each key or value once, at its least distance."""
    unread = iter(answers)
    for codes in lists:
        nearest: dict[Any, Hit] = {}
        for hit in sorted(chain(*islice(unread, len(codes))), key=lambda hit: hit.distance):
            nearest.setdefault(hit.key, hit)
        hits = list(nearest.values())
        if group_by is not None:
            places = leaders_among((hit.payload for hit in hits), group_by, most or len(hits))
            hits = [hits[place] for place in places]
        yield hits[:most]
