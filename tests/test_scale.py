"""What a very large index depends on, tested without its data."""

import os
import re
import sys
from pathlib import Path

import numpy as np
import pytest
from model import answer, brute_force, clustered_codes

import hashstore
from hashstore import kernels
from hashstore.engine.tables.building import build_table
from hashstore.engine.upkeep import merge_policy
from hashstore.engine.upkeep.rewrite import Copy
from hashstore.kernels.hamming.structs import MIH
from hashstore.kinds.codes import paged_search
from hashstore.kinds.codes.costs import usual_costs
from hashstore.kinds.codes.directory import Directory, SegmentTables
from hashstore.kinds.codes.kind import searcher_of
from hashstore.kinds.codes.layout import UNTUNED
from hashstore.kinds.codes.metrics import Hamming
from hashstore.kinds.codes.searcher import Plan, Searcher
from hashstore.storage import arrays, paging, system, tables, tombstones
from hashstore.storage.mapping import MappedFile

EDGES = [2**31, 2**32]


@pytest.mark.parametrize("edge", EDGES)
def test_search_reaches_rows_past_32_bits(tmp_path, edge):
    """A segment and a tail that straddle the edge, in a sparse file of up to 34 GB."""
    codes, start = clustered_codes(6000, 64), edge - 2000
    with open(tmp_path / "codes", "wb") as file:
        file.seek(8 * start)
        file.write(codes.tobytes())
    mapped = MappedFile(tmp_path / "codes").first(8 * (start + 6000)).view(np.uint64)[:, None]
    layout = UNTUNED.layout(UNTUNED.lengths(64, 4000), 4000)
    built = [build_table(hashed.source(codes), 4000) for hashed in layout.hashes]
    dead = np.zeros(edge // 64 + 128, np.uint64)
    tombstones.flip(dead, start + np.arange(0, 6000, 3))
    directory = Directory(
        [SegmentTables(start, start + 4000, layout, built)], usual_costs(1, 4000), Hamming(64)
    )
    searcher, queries = Searcher(mapped, directory, dead), codes[1995:2005]

    for plan in (Plan.exact(30, 9), Plan.exact(30, 9).by(MIH)):
        found = searcher.many(queries.view(np.uint64), plan, 1)

        expected = [brute_force(codes, query, 30, 9, np.arange(6000) % 3 > 0) for query in queries]
        assert found.rows.tolist() == [start + row for hits in expected for row, _ in hits]
        assert found.rows.min() < edge < found.rows.max()


@pytest.mark.parametrize("edge", EDGES)
def test_an_index_appends_deletes_and_reads_past_32_bits_of_rows_and_bytes(
    tmp_path, monkeypatch, edge
):
    """The manifest is told of rows that are only a hole in the file."""
    monkeypatch.setattr(merge_policy, "SHORTEST_SEGMENT", 2**40)
    with hashstore.open(tmp_path / "store") as store:
        index = store.codes("codes", 64)
        index.add(0)
        with index._files.writing() as turn:
            draft = turn.draft
            for name, size in arrays.file_sizes("items", 8 * edge).items():
                with open(draft.base.directory / name, "ab") as file:
                    file.truncate(size)
            manifest = draft.manifest
            manifest.arrays = manifest.arrays | {"items": [8 * edge, 0]}
            manifest.rows = manifest.live_keys = manifest.next_key = edge
            manifest.last_ranged = [edge - 1, edge - 1]

        assert index.add_many(range(5000), payloads=range(5000))[-1] == edge + 4999
        index.add_many([7, 9], [-5, 2**62])
        assert index.delete_many([edge + 1, -5]) == 2

        assert len(index) == edge + 5000
        assert index.get(edge + 4500) == (edge + 4500, (4500).to_bytes(8, "big"), 4500)
        assert edge + 1 not in index
        among = [edge + 1, edge + 8, 2**62]
        assert answer(index.search(9, among=among)) == [(2**62, 0), (edge + 8, 1)]
        copy = Copy(index._files.snapshot(), [], None, None)
        assert copy._renumbered(np.array([5, edge + 2, edge + 5001])).tolist() == [
            5,
            edge + 1,
            edge + 4999,
        ]


def test_keys_map_to_rows_past_32_bits():
    ranges = np.array([[0, -(2**63), 0], [2**33 + 2, 2**62, 2]])
    rows, keys = np.array([2**33 - 1, 2**33 + 1, 2**34 - 1]), np.zeros(3, np.int64)

    kernels.common.keys.keys_of_rows(ranges, np.array([77, 88]), 2**34, rows, keys)

    assert keys.tolist() == [-(2**63) + 2**33 - 1, 88, 2**62 + 2**33 - 3]


def test_the_largest_segment_fits_32_bit_rows_and_an_lmdb_value():
    for rows in (2**31 + 5, 2**32 + 5, 10**11):
        start, stop = merge_policy.next_segment([], rows, rows)
        assert start == 0 and tables.MAX_SEGMENT_ROWS // 2 < stop <= tables.MAX_SEGMENT_ROWS
    assert 4 * tables.table_words(tables.MAX_BUCKET_BITS, tables.MAX_SEGMENT_ROWS) < 2**32


def evict(folder):
    for file in filter(Path.is_file, folder.rglob("*")):
        with open(file) as opened:
            os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def bytes_read():
    return int(re.search(r"^read_bytes: (\d+)", Path("/proc/self/io").read_text(), re.M)[1])


@pytest.mark.skipif(sys.platform != "linux", reason="counts reads through /proc")
def test_a_cold_query_reads_little_and_many_queries_stop_being_watched(tmp_path):
    codes = np.random.default_rng(0).integers(0, 256, (2_000_000, 8), np.uint8)
    with hashstore.open(tmp_path / "store") as store:
        store.codes("codes", 64).add_many(codes)
        expected = store["codes"].search_many(codes[:40], radius=3, method="scan")
        size = store["codes"].info().size_bytes
    assert size > paging.SMALL_INDEX_BYTES
    del store
    evict(tmp_path)

    before = bytes_read()
    with hashstore.open(tmp_path / "store", readonly=True) as store:
        index = store["codes"]
        assert index.search(codes[0], radius=3) == expected[0]
        read = bytes_read() - before
        assert [index.search(code, radius=3) for code in codes[:40]] == list(expected)
        assert not index._files.read(searcher_of, index._engine.kind).directory.pager.is_watching

    if not read:
        pytest.skip("this file system does not drop files from the page cache")
    assert read < size / 100


def test_past_memory_the_planner_scans_rather_than_wait_for_many_pages(tmp_path, monkeypatch):
    codes = np.random.default_rng(0).integers(0, 256, (300_000, 8), np.uint8)
    with hashstore.open(tmp_path / "store") as store:
        store.codes("codes", 64).add_many(codes)
        in_memory = store["codes"].search(codes[0], radius=6)
    monkeypatch.setattr(system, "installed_memory", lambda: 2 * codes.nbytes)

    with hashstore.open(tmp_path / "store") as store:
        on_disk = store["codes"].search(codes[0], radius=6)

    assert answer(on_disk) == answer(in_memory) == brute_force(codes, codes[0], None, 6)
    assert (in_memory.stats.method, on_disk.stats.method) == ("mih", "scan")


@pytest.fixture
def past_memory(tmp_path, monkeypatch):
    """Codes, and their index, of which the library believes that a tenth fits in memory."""
    codes = clustered_codes(400_000, 64, noise=0.02)
    with hashstore.open(tmp_path / "store") as store:
        for batch in np.split(codes, [350_000]):
            store.codes("codes", 64).add_many(batch)
    monkeypatch.setattr(paging, "SMALL_INDEX_BYTES", 1000)
    monkeypatch.setattr(paging.system, "available_memory", lambda: codes.nbytes // 2)
    with hashstore.open(tmp_path / "store") as store:
        yield codes, store["codes"]


@pytest.mark.parametrize(("k", "radius"), [(None, 0), (None, 6), (3, None), (3, 4)])
def test_past_memory_every_code_that_is_found_was_asked_for(past_memory, monkeypatch, k, radius):
    codes, index = past_memory
    queries, asked = codes[::10_000] ^ np.uint8([1, 0, 0, 0, 0, 0, 0, 0]) * (radius != 0), set()
    first_code = index._engine.kind.items(index._files.snapshot()).ctypes.data

    def ask_for(addresses):
        rows = (addresses - first_code) // 8
        asked.update(rows[(rows >= 0) & (rows < len(codes))].tolist())
        paging.ask_for(addresses)

    monkeypatch.setattr(paged_search, "ask_for", ask_for)
    monkeypatch.setattr(paged_search, "_LOOKUPS_PER_BLOCK", 100)

    found = index.search_many(queries, k, radius=radius, method="mih")

    assert [answer(hits) for hits in found] == [brute_force(codes, q, k, radius) for q in queries]
    assert set(found.keys.tolist()) <= asked and len(asked) < len(codes) / 20
    assert index.search(queries[0], k, radius=radius) == found[0]


@pytest.mark.skipif(sys.platform != "linux", reason="counts page faults that read the disk")
def test_past_memory_a_search_does_not_fault_pages_in_one_by_one(
    past_memory, tmp_path, monkeypatch
):
    import resource

    codes, index = past_memory
    index.search(codes[0], radius=0, method="mih")  # Loads the kernels.
    faults = []
    for ask_for in (paging.ask_for, lambda addresses: None):
        monkeypatch.setattr(paged_search, "ask_for", ask_for)
        folder = tmp_path / f"copy {len(faults)}"
        index._store.backup(folder)
        evict(folder)
        with hashstore.open(folder, readonly=True) as store:
            store["codes"].search(codes[0], radius=0, method="mih")
            before = resource.getrusage(resource.RUSAGE_SELF).ru_majflt
            store["codes"].search_many(codes[::20_000], radius=4, method="mih")
            faults.append(resource.getrusage(resource.RUSAGE_SELF).ru_majflt - before)

    if not faults[1]:
        pytest.skip("this file system does not drop files from the page cache")
    assert faults[0] < faults[1] / 10


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_memory_that_other_processes_hold_is_not_counted_on(tmp_path, monkeypatch):
    (tmp_path / "meminfo").write_text("MemTotal: 99999999 kB\nMemAvailable:   102400 kB\n")
    monkeypatch.setattr(paging.system.posix, "_MEMORY_FIGURES", tmp_path / "meminfo")

    assert paging.uncached_share(400 << 20) == 0.75
    assert paging.uncached_share(90 << 20) == 0
