"""What `info`, `check` and `tune` return."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


def _table(rows: list[tuple[str, Any]]) -> str:
    shown = [(label, value) for label, value in rows if value not in (None, "")]
    width = max(len(label) for label, _ in shown)
    return "\n".join(f"{label:<{width}}  {value}" for label, value in shown)


def _settings(values: dict[str, Any]) -> str:
    return ", ".join(
        f"{name}={value:.4g}" if isinstance(value, float) else f"{name}={value}"
        for name, value in values.items()
    )


def _size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 1000:
            break
        count /= 1 if unit == "GB" else 1000
    return f"{count:,.0f} bytes" if unit == "bytes" else f"{count:,.1f} {unit}"


@dataclass(frozen=True)
class IndexInfo:
    """The state of an index, from `Index.info`. It prints as a table.

    Attributes:
        name: The index's name.
        kind: "codes", "vectors", "sets" or "objects".
        settings: What it was created with.
        format: The version of its stored format.
        key_type: "int" or "str"; None before the first item.
        items: The number of keys.
        rows: The items that are stored, deleted or not.
        deleted_rows: Those that `compact` would drop.
        segments: The sets of tables that a search looks in.
        tail_rows: The newest rows, which have no tables yet and are scanned.
        tables: The most hash tables in a segment.
        size_bytes: The size of its files.
        tuning: A summary of its tuning, or None.
        advice: Sentences that say which maintenance would help.
        fields: The indexed fields of its payloads.
        approximate: Whether it keeps a graph, once it has enough rows.

    Example:
        >>> store.codes("photos", bits=64).info().settings
        {'bits': 64, 'multi': False}
    """

    name: str
    kind: str
    settings: dict[str, Any]
    format: int
    key_type: str | None
    items: int
    rows: int
    deleted_rows: int
    segments: int
    tail_rows: int
    tables: int
    size_bytes: int
    tuning: dict[str, Any] | None
    advice: tuple[str, ...]
    fields: tuple[str, ...] = ()
    approximate: bool = False

    def __str__(self) -> str:
        settings = self.settings | {"approximate": True} if self.approximate else self.settings
        return _table(
            [
                ("index", self.name),
                ("kind", f"{self.kind} ({_settings(settings)})"),
                ("items", f"{self.items:,}"),
                ("keys", self.key_type),
                ("rows", f"{self.rows:,} ({self.deleted_rows:,} deleted)"),
                ("segments", f"{self.segments} ({self.tail_rows:,} rows in the tail)"),
                ("tables", self.tables),
                ("fields", ", ".join(self.fields)),
                ("size", _size(self.size_bytes)),
                ("format", self.format),
                ("tuning", _settings(self.tuning) if self.tuning else "none"),
                *(("advice", advice) for advice in self.advice),
            ]
        )


@dataclass(frozen=True)
class CheckReport:
    """Every fault that `Index.check` found.

    Attributes:
        name: The index's name.
        problems: A sentence for each fault, which names the file.

    Example:
        >>> print(store.codes("photos", bits=64).check())
        photos: ok
    """

    name: str
    problems: list[str]

    @property
    def ok(self) -> bool:
        """Whether nothing is wrong."""
        return not self.problems

    def __str__(self) -> str:
        count = len(self.problems)
        verdict = "ok" if self.ok else f"{count} problem{'s' * (count > 1)}"
        return "\n  ".join([f"{self.name}: {verdict}", *self.problems])


@dataclass(frozen=True)
class Curve:
    """A measured or predicted curve, ready to plot. `chosen` is the point that tuning took."""

    title: str
    x_label: str
    y_label: str
    x: tuple[float, ...]
    y: tuple[float, ...]
    log_x: bool = False
    chosen: tuple[float, float] | None = None


@dataclass(frozen=True)
class TuneReport:
    """What `tune` chose, and what it measured on its sample queries. It prints as a table.

    Attributes:
        method: The method that searches will use.
        message: What was done and why, in a few sentences.
        parameters: The method's settings. Their names may change between releases.
        recall: The recall that the samples got, unless `message` says otherwise.
        seconds_before: The time of one query before, if it was measured.
        seconds_after: The same afterwards.
        bytes_before: The size of the index's files before.
        bytes_after: The same afterwards.
        curves: Recall against effort, ready to plot.

    Example:
        >>> store.codes("photos", bits=64).tune().method
        'scan'
    """

    method: str
    message: str
    parameters: dict[str, Any] = field(default_factory=dict)
    recall: float = 1.0
    seconds_before: float | None = None
    seconds_after: float | None = None
    bytes_before: int = 0
    bytes_after: int = 0
    curves: tuple[Curve, ...] = field(default=(), repr=False)

    def __str__(self) -> str:
        times = None
        if self.seconds_before is not None and self.seconds_after is not None:
            times = (
                f"{self.seconds_before * 1e6:,.1f} -> {self.seconds_after * 1e6:,.1f} us per query"
            )
        rows = [
            ("method", self.method),
            ("parameters", _settings(self.parameters)),
            ("time", times),
            ("recall", f"1 -> {self.recall:.4g}"),
            ("size", f"{_size(self.bytes_before)} -> {_size(self.bytes_after)}"),
        ]
        return f"{self.message}\n{_table(rows)}"
