"""Single filtered searches, beside unfiltered ones, faiss with a selector, and LanceDB.

Each item has one of 1,000 customers, an integer and a date, all indexed and none related to the
item. Every call has a filter that no earlier call had.
"""

from __future__ import annotations

import argparse
import gc
import tempfile
from datetime import date, timedelta
from pathlib import Path

import data_sets
import numpy as np
from common import figure, note, print_machine, print_table, seconds
from small_calls import in_turns

import hashstore

FIELDS = ("customer", "number", "day")
CUSTOMERS, NUMBERS, DAYS, FIRST_DAY = 1000, 1_000_000, 10_000, date(2000, 1, 1)
_rng = np.random.default_rng(0)


class Columns:
    def __init__(self, count: int) -> None:
        self.customer, self.number, self.day = (
            _rng.integers(limit, size=count) for limit in (CUSTOMERS, NUMBERS, DAYS)
        )

    def payloads(self) -> list[dict]:
        names = [f"customer-{number:04d}" for number in range(CUSTOMERS)]
        days = [FIRST_DAY + timedelta(number) for number in range(DAYS)]
        rows = zip(self.customer.tolist(), self.number.tolist(), self.day.tolist(), strict=True)
        return [{"customer": names[c], "number": n, "day": days[d]} for c, n, d in rows]


class Case:
    """A random filter of some share: as a dict, as SQL, and as a mask over the columns."""

    def __init__(self, by: str, share: float) -> None:
        self._tests, self.where, clauses = [], {}, []
        if by.startswith("customer"):
            customer, share = int(_rng.integers(CUSTOMERS)), share * CUSTOMERS
            self.where["customer"] = f"customer-{customer:04d}"
            self._tests.append(("customer", customer, customer + 1))
            clauses.append(f"customer = '{self.where['customer']}'")
        if by != "customer":
            field, limit = ("day", DAYS) if by.endswith("day") else ("number", NUMBERS)
            low = int(_rng.integers(limit - round(share * limit) + 1))
            bounds = (low, low + round(share * limit))
            self._tests.append((field, *bounds))
            low, high = (FIRST_DAY + timedelta(b) for b in bounds) if field == "day" else bounds
            self.where[field] = {"$gte": low, "$lt": high}
            low, high = (f"date '{b}'" if field == "day" else b for b in (low, high))
            clauses.append(f"{field} >= {low} AND {field} < {high}")
        self.sql = " AND ".join(clauses)

    def mask(self, columns: Columns) -> np.ndarray:
        values = [(getattr(columns, field), low, high) for field, low, high in self._tests]
        return np.logical_and.reduce([(low <= own) & (own < high) for own, low, high in values])


CASES = [("customer and day", 0.0001), ("number", 0.0001), ("customer", 0.001), ("day", 0.01)]
CASES += [("number", 0.1), ("day", 0.5), ("number", 0.99)]


def beside_unfiltered(index, queries, cases: list[Case], **options) -> tuple[float, float]:
    """Each side has queries of its own, so that neither finds the other's reads in cache."""
    works = [
        lambda query, case: index.search(query, where=case.where, **options),
        lambda query, case: index.search(query, **options),
    ]
    inputs = [list(zip(_rng.permutation(queries)[: len(cases)], cases, strict=True)) for _ in works]
    for work in works:
        work(*inputs[0][0])
    ours, plain = in_turns(works, inputs, max(len(cases) // 8, 1))
    return ours.mean(), plain.mean()


def codes(folder: Path, count: int) -> None:
    import faiss

    faiss.omp_set_num_threads(1)
    data, columns = data_sets.uniform_codes(count, 64), Columns(count)
    items = data.items.copy()
    items[1::50] = items[::50] ^ np.uint8([0, 0, 3, 0, 0, 0, 0, 0])  # So that there are pairs.
    payloads, store = columns.payloads(), hashstore.open(folder / "codes")
    gc.freeze()  # Or the collector would walk these payloads during one of the loads.
    first = store.codes("first", 64)
    first.index_fields(*FIELDS)
    first.add_many(items[:10_000], payloads=payloads[:10_000])  # Loads the kernels.
    loads, sizes = [], []
    for fields in ((), FIELDS) * 3:
        if "codes" in store:
            store.drop("codes")
        index = store.codes("codes", 64)
        index.index_fields(*fields)
        loads.append(seconds(lambda: index.add_many(items, payloads=payloads)))
        sizes.append(index.info().size_bytes / count)
    note(f"loads: {np.round(loads, 1).tolist()}")
    without, with_fields = np.median(loads[::2]), np.median(loads[1::2])
    payloads.clear()
    flat = faiss.IndexBinaryFlat(64)
    flat.add(items)
    near = items[_rng.integers(count, size=20_000)] ^ np.uint8([1, 0, 0, 0, 0, 8, 0, 0])
    index.search_many(near, radius=4, threads=1)

    table = []
    for by, share in CASES:
        cases = [Case(by, share) for _ in range(4000)]
        radius = beside_unfiltered(index, near, cases, radius=4)
        nearest = beside_unfiltered(index, data.queries, cases[:600], k=10)
        times = []
        for query, case in zip(data.queries, cases[:10], strict=False):
            bitmap = np.packbits(case.mask(columns), bitorder="little")
            selector = faiss.IDSelectorBitmap(len(bitmap), faiss.swig_ptr(bitmap))
            options, found = faiss.SearchParameters(sel=selector), []
            times.append(
                seconds(lambda: found.extend(flat.search(query[None], 10, params=options)))
            )
            ours = index.search(query, 10, where=case.where).distances.tolist()
            assert ours == found[0][0, : len(ours)].tolist()
        row = [f"{share:.2%}, by {by}"]
        for ours, theirs in (radius, nearest):
            row += [figure(ours * 1e6), f"{ours / theirs:.2f}"]
        table.append([*row, figure(np.median(times) / nearest[0])])
        note(" | ".join(table[-1]))
    print(f"\n{count:,} 64-bit codes")
    header = [
        "Radius 4, µs",
        "Times unfiltered",
        "k=10, µs",
        "Times unfiltered",
        "Speed over faiss",
    ]
    print_table(["Matching", *header], table)

    counting = np.mean(
        [seconds(lambda: index.count(Case("customer", 0.001).where)) for _ in range(200)]
    )
    reading = seconds(lambda: sum(1 for _ in index.records()))
    list(first.pairs(4, threads=1))
    every = seconds(lambda: list(index.pairs(4, threads=1).chunks()))
    keys = _rng.choice(count, 1000, replace=False)
    some = seconds(lambda: list(index.pairs(4, threads=1, involving=keys).chunks()))
    rows = [
        ("`count` for one customer", counting, "reading the records", reading),
        ("`pairs` involving 1,000 keys", some, "all pairs", every),
        ("Bulk load with three fields indexed", with_fields, "without", without),
    ]
    print_table(
        ["Work", "Seconds", "Beside", "Ratio"],
        [(work, figure(a), f"{name}: {figure(b)}", figure(a / b)) for work, a, name, b in rows],
    )
    print(f"\nBytes an item: {sizes[0]:.0f} without the fields' indexes, {sizes[1]:.0f} with.")


def embeddings(folder: Path, count: int) -> None:
    import lancedb
    import pyarrow

    data = data_sets.minilm_vectors()
    items, columns = data.items[:count], Columns(min(count, len(data.items)))
    payloads = columns.payloads()
    index = hashstore.open(folder / "vectors").vectors("indexed", 384, metric="cosine")
    index.index_fields(*FIELDS)
    index.add_many(items, payloads=payloads)
    vectors = pyarrow.FixedSizeListArray.from_arrays(items.ravel(), 384)
    rows = pyarrow.Table.from_pylist(payloads).append_column("vector", vectors)
    lance = lancedb.connect(folder / "lance").create_table("t", rows)
    for field in FIELDS:
        lance.create_scalar_index(field, index_type="BITMAP" if field == "customer" else "BTREE")

    def in_lance(query, case: Case) -> np.ndarray:
        search = lance.search(query).distance_type("cosine").where(case.sql, prefilter=True)
        return search.select(["_distance"]).limit(10).to_arrow()["_distance"].to_numpy()

    table = []
    for by, share in CASES:
        cases = [Case(by, share) for _ in range(160)]
        ours, plain = beside_unfiltered(index, data.queries, cases, k=10)
        times = []
        for query, case in zip(data.queries, cases[:6], strict=False):
            found = []
            times.append(seconds(lambda: found.append(in_lance(query, case))))
            own = index.search(query, 10, where=case.where).distances
            np.testing.assert_allclose(own, found[0], atol=1e-4)
        figures = ours * 1e6, ours / plain, np.median(times) / ours
        table.append([f"{share:.2%}, by {by}", *map(figure, figures)])
        note(" | ".join(table[-1]))
    print(f"\n{len(items):,} MiniLM embeddings, exact k=10")
    print_table(["Matching", "µs", "Times unfiltered", "Speed over LanceDB"], table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", choices=["codes", "embeddings"])
    parser.add_argument("--rows", type=int, default=5_000_000)
    options = parser.parse_args()
    print_machine("faiss-cpu" if options.data == "codes" else "lancedb")
    with tempfile.TemporaryDirectory() as folder:
        (codes if options.data == "codes" else embeddings)(Path(folder), options.rows)


if __name__ == "__main__":
    main()
