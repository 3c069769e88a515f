"""What `add` and `search` do with many codes that belong together, such as a video's frames."""

import os
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from itertools import chain, repeat
from typing import Any

from hashstore.cli import encoding, opening
from hashstore.cli.media import videos
from hashstore.cli.media.hashes import LEAST_PDQ_QUALITY
from hashstore.cli.media.walking import Exclusions
from hashstore.cli.output import note, progress_bar, write_rows
from hashstore.cli.parser import UsageError
from hashstore.errors import DuplicateKeyError, InputError, SchemaError
from hashstore.io.reading.model import Rejects, Settings, counted, shown


def adds_videos(arguments: Namespace, settings: Settings) -> bool:
    """Whether the input is a folder of vPDQ files. If so, fills in `settings` to suit."""
    is_told = arguments.encoder or arguments.format or arguments.item_column
    if is_told or not os.path.isdir(arguments.file) or not videos.holds_videos(arguments.file):
        return False
    wanted = {"kind": "codes", "bits": videos.BITS, "multi": True, "key_type": "str"}
    for name, value in (wanted | {"metric": "hamming"}).items():
        if getattr(settings, name) not in (None, value):
            raise SchemaError(
                f"{arguments.file} holds vPDQ files, which need an index of {videos.BITS}-bit "
                "Hamming codes with many to a key, and keys that are text; name a new index"
            )
    if arguments.key_column:
        raise UsageError("the keys of videos are their names, so leave out --key-column")
    vars(settings).update(wanted)
    return True


def add_videos(index: Any, arguments: Namespace) -> int:
    """Add them all in one commit, and count their codes."""
    excluded = Exclusions(arguments.file, arguments.exclude)
    paths = _videos_in(arguments.file, excluded)
    encoding.note_unused(excluded)
    added = dropped = 0
    with index.transaction():
        for name in progress_bar("adding", "videos", iterable=paths):
            if name in index and not arguments.replace:
                message = f"the video {shown(name)} is already in the index"
                if not arguments.skip_bad:
                    raise DuplicateKeyError(f"{message}; give --replace, or --skip-bad to keep it")
                note(f"skipped: {message}")
                continue
            video = _read(paths[name], arguments)
            if count := len(video.codes):
                # A key keeps its last payload, so one is enough for all of its codes.
                payloads = [video.payload] + [None] * (count - 1)
                index.add_many(video.codes, [name] * count, payloads, replace=True)
            added, dropped = added + count, dropped + video.dropped
    if dropped:
        note(
            f"left out {counted(dropped, 'frame')} with a repeated hash or a quality under "
            f"{LEAST_PDQ_QUALITY}, as vPDQ does"
        )
    return added


def _videos_in(folder: str, excluded: Exclusions | None = None) -> dict[str, str]:
    others: Counter[str] = Counter()
    paths = videos.videos_in(
        folder, excluded, lambda path: others.update([os.path.splitext(path)[1].lower()])
    )
    encoding.note_other_kinds(others)
    return paths


def _read(path: str, arguments: Namespace) -> videos.Video:
    reject = Rejects(path, "line", skip=arguments.skip_bad, note=note)
    video = videos.read_video(path, reject)
    reject.report()
    if not video.codes:
        encoding.note_skipped(path, f"no frame has a quality of {LEAST_PDQ_QUALITY} or more")
    return video


def match(index: Any, where: Any, arguments: Namespace) -> None:
    """`search --match`."""
    if not hasattr(index, "match"):
        raise InputError(f"--match is for codes, and {index.name!r} holds {index.kind}")
    if arguments.radius is None:
        raise UsageError("--match needs --radius")
    if arguments.recall != 1 or arguments.method != "auto":
        raise UsageError("--match is exact, so leave out --recall and --method")
    if arguments.group_by is not None:
        raise UsageError("--match gives one line for each key, so leave out --group-by")
    index.match([], arguments.radius)  # A wrong radius fails here, even if there is no query.
    names = ["key", "query_share", "stored_share", "distance"]
    names += ["payload"] * arguments.payloads + ["pairs"] * arguments.json
    for label, codes, frames in _queries(index, arguments):
        found = index.match(
            codes, arguments.radius, k=arguments.k, where=where, payloads=arguments.payloads
        )
        columns = {} if label is None else {"query": label}
        rows = [columns | {name: getattr(one, name) for name in names} for one in found]
        for row in rows if arguments.json else ():
            row["pairs"] = [
                [int(own), int(its), apart] for own, its, apart in row["pairs"].tolist()
            ]
            if frames is not None:
                row["query_frames"] = frames
        write_rows(
            list(rows[0]) if rows else [],
            (list(row.values()) for row in rows),
            as_json=arguments.json,
        )


def _queries(index: Any, arguments: Namespace) -> Iterator[tuple[Any, Any, list[int] | None]]:
    """Each query's label if there may be several, its codes, and a video's frame numbers."""
    settings = opening.query_settings(index)
    given = [arguments.queries] if arguments.queries else arguments.query
    is_told = arguments.form or arguments.format or arguments.item_column
    paths: dict[Any, str] = {}
    if settings.bits == videos.BITS and not is_told:
        if arguments.queries and os.path.isdir(given[0]) and videos.holds_videos(given[0]):
            paths = _videos_in(given[0])
        elif all(os.path.isfile(path) and videos.is_video(path) for path in given):
            paths = {path if len(given) > 1 else None: path for path in given}
    for label, path in paths.items():
        video = _read(path, arguments)
        yield label, video.codes, video.frames
    if paths:
        return
    codes: list[Any] = []
    options = opening.read_options(arguments)
    with encoding.open_queries(index, arguments, options, settings) as queries:
        reject = Rejects(queries.name, queries.unit, skip=arguments.skip_bad, note=note)
        has_lists = encoding.gives_lists(queries)
        for batch in queries.batches(reject):
            if has_lists and os.path.isdir(given[0]):
                yield from zip(batch.keys, batch.items, repeat(None))
            else:
                codes.extend(chain.from_iterable(batch.items) if has_lists else batch.items)
    reject.report()
    yield None, codes, None
