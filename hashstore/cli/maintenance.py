"""The commands that look after a store: info, check, compact, backup and tune."""

import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np

from hashstore.cli import opening, plot
from hashstore.cli.output import note
from hashstore.cli.parser import UsageError
from hashstore.errors import CorruptionError, FormatVersionError, InputError
from hashstore.io.reading.inputs import open_input
from hashstore.io.reading.model import Rejects, Settings, is_free_form
from hashstore.io.tagged_json import dump_json
from hashstore.kinds import REGISTERED
from hashstore.reports import CheckReport

MOST_TUNING_QUERIES = 100_000


def _for_each_index(
    arguments: Namespace,
    action: Callable[[Any], bool],
    on_damage: Callable[[str, Exception], object] = lambda name, error: note(f"{name}: {error}"),
) -> int:
    """Act on the named index or on all, going on past damage. An action returns its success."""
    with opening.open_store(arguments) as store:
        if arguments.index is None:
            names = store.names()
        else:
            names = [opening.require_index(store, arguments.index)]
        if not names:
            note(f"{arguments.store} has no indexes")
        status = 0
        for name in names:
            try:
                succeeded = action(store[name])
            except (CorruptionError, FormatVersionError) as error:
                on_damage(name, error)
                succeeded = False
            status |= not succeeded
        return status


def _plain(value: Any) -> Any:
    """A report's fields as ordinary JSON values, without the type tags that payloads get."""
    if isinstance(value, dict):
        return {str(name): _plain(field) for name, field in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(element) for element in value]
    if isinstance(value, float):
        return value if np.isfinite(value) else None
    return value if isinstance(value, int | None) else str(value)


def _print_json(fields: dict[str, Any]) -> None:
    print(dump_json(_plain(fields)))


def info(arguments: Namespace) -> int:
    def describe(index: Any) -> bool:
        encoder = Settings.of(index).encoder
        variants = {"variants": True} if encoder and getattr(index, "multi", False) else {}
        if arguments.json:
            _print_json(asdict(index.info()) | ({"encoder": encoder} if encoder else {}) | variants)
        else:
            encoder = f"{encoder}, with variants" if variants else encoder
            described = f"{index.info()}\nencoder   {encoder}" if encoder else index.info()
            print(described, end="\n" if arguments.index else "\n\n")
        return True

    return _for_each_index(arguments, describe)


def check(arguments: Namespace) -> int:
    def show(report: CheckReport) -> bool:
        if arguments.json:
            _print_json({"ok": report.ok, **asdict(report)})
        else:
            print(report)
        return report.ok

    return _for_each_index(
        arguments,
        lambda index: show(index.check()),
        lambda name, error: show(CheckReport(name, [str(error)])),
    )


def compact(arguments: Namespace) -> int:
    def compact_index(index: Any) -> bool:
        before = index.info().size_bytes
        index.compact(progress=sys.stderr.isatty())
        note(f"compacted {index.name!r} from {before:,} to {index.info().size_bytes:,} bytes")
        return True

    return _for_each_index(arguments, compact_index)


def backup(arguments: Namespace) -> None:
    with opening.open_store(arguments) as store:
        store.backup(arguments.target)
    note(f"copied {arguments.store} to {arguments.target}")


def tune(arguments: Namespace) -> None:
    if arguments.plot:
        plot.require_drawable(arguments.plot)
    with opening.open_store(arguments) as store:
        index = opening.open_with_distance(store, arguments)
        extras = _tuning_options(index, arguments)
        report = index.tune(
            recall=arguments.recall,
            radius=arguments.radius,
            k=arguments.k,
            queries=_tuning_queries(index, arguments) if arguments.queries else None,
            method=arguments.method,
            seed=arguments.seed,
            progress=sys.stderr.isatty(),
            **extras,
        )
    if arguments.json:
        _print_json({"name": arguments.index, **asdict(report)})
    else:
        print(report)
    if arguments.plot and report.curves:
        plot.draw(report, arguments.plot)
        note(f"drew {arguments.plot}")
    elif arguments.plot:
        note(f"this tuning measured no curve, so {arguments.plot} was not written")


def _tuning_options(index: Any, arguments: Namespace) -> dict[str, Any]:
    """The flags that were given, of those that only one kind has."""
    given = {}
    for kind in REGISTERED.values():
        for flag in kind.tuning_options:
            if (value := getattr(arguments, flag.name)) is None:
                continue
            if kind.name != index.kind:
                raise UsageError(
                    f"--{flag.name.replace('_', '-')} is for {kind.name}, "
                    f"and {index.name!r} holds {index.kind}"
                )
            given[flag.name] = value
    return given


def _tuning_queries(index: Any, arguments: Namespace) -> Any:
    queries: list[Any] = []
    options, settings = opening.read_options(arguments), opening.query_settings(index)
    with open_input(arguments.queries, options, settings) as source:
        reject = Rejects(source.name, source.unit, skip=arguments.skip_bad, note=note)
        for batch in source.batches(reject):
            queries.extend(batch.items)
            if len(queries) > MOST_TUNING_QUERIES:
                del queries[MOST_TUNING_QUERIES:]
                note(f"tuning on the first {MOST_TUNING_QUERIES:,} queries")
                break
    reject.report()
    if not queries:
        raise InputError(f"{source.name} holds no queries")
    return queries if is_free_form(index.kind) else np.array(queries)
