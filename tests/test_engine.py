"""The rules that hold the engine together."""

import ast
import gc
import pickle
import shutil
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import hashstore
from hashstore import kinds, plumbing
from hashstore.cli import main
from hashstore.engine.joins.join import RowPairs
from hashstore.engine.kind import JoinableKind
from hashstore.engine.rows import rows
from hashstore.engine.search.request import Answers
from hashstore.engine.tables.building import SegmentPlan
from hashstore.joinable import JoinableIndex
from hashstore.kernels.memory import struct, struct_type, structs
from hashstore.kinds.description import Description
from hashstore.memo import memoized
from hashstore.storage import idle, machine

PACKAGE = Path(hashstore.__file__).parent


def attributes_in(*folders, outside=()):
    """Each attribute that the source takes from something other than `self`, with its place."""
    for path in (path for folder in folders for path in (PACKAGE / folder).rglob("*.py")):
        name = path.relative_to(PACKAGE).as_posix()
        for node in (
            () if name.startswith(outside) else ast.walk(ast.parse(path.read_text("utf-8")))
        ):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self":
                yield node.attr, f"{name}:{node.lineno}"


def test_only_structs_give_addresses():
    found = attributes_in("", outside=("kernels/", "storage/"))
    taking = {"ctypes", "__array_interface__", "buffer_info"}
    assert [place for name, place in found if name in taking] == []


def test_nothing_outside_the_engine_touches_its_private_parts():
    found = attributes_in("cli", "io", "cluster")
    assert [place for name, place in found if name in ("_files", "_engine", "_catalog")] == []


def test_a_struct_keeps_alive_all_that_it_leads_to():
    pair, target = struct_type("address length"), np.arange(5)
    address, alive = target[2:].ctypes.data, weakref.ref(target)
    inner = structs(pair, [(target[2:], 3)])
    outer = struct(pair, inner, 1)
    assert inner.tolist() == [[address, 3]]

    del target, inner
    gc.collect()
    assert alive() is not None
    del outer
    assert alive() is None


def test_threads_that_compute_a_value_together_all_get_the_first():
    both, memo = threading.Barrier(2, timeout=30), {}

    @memoized(lambda owner: owner)
    def fresh(owner, name):
        both.wait()
        return [name]

    with ThreadPoolExecutor(2) as pool:
        first, second = pool.map(fresh, [memo] * 2, "aa")
    assert first is second is fresh(memo, "a")


class NumberJoin:
    distance_type, only_copies = np.float64, False

    def __init__(self, radius):
        self._radius = radius

    def pairs(self, left, right):
        other = right or left
        distances = abs(left.items[left.rows] - other.items[other.rows].T)
        is_close = distances <= self._radius
        lefts, rights = np.nonzero(is_close if right else np.triu(is_close, 1))
        yield RowPairs(left.rows[lefts], other.rows[rights], distances[lefts, rights])

    def first_copies(self, side):
        return side.rows


class NumberKind(JoinableKind):
    methods, item_bytes = ("auto", "scan"), 8
    checked_settings = staticmethod(lambda **given: {})
    new_settings = classmethod(lambda cls, name, given: {})

    def pack(self, item):
        return self.query(item).tobytes()

    def pack_many(self, items):
        numbers = self.queries(items)
        yield rows.Rows(len(numbers), numbers)

    def unpack(self, packed):
        return packed.cast("d")[0]

    def items(self, snapshot):
        return snapshot.array(rows.ITEMS).bytes.view(np.float64)[:, None]

    def read_items(self, snapshot, wanted):
        return self.items(snapshot)[wanted, 0].tolist()

    def plan_segment(self, snapshot, start, stop, layout):
        return SegmentPlan()

    def query(self, query):
        return self.queries([query])

    def queries(self, queries):
        return np.array(queries, np.float64).reshape(-1, 1)

    def prepare(self, view, request):
        live, selection = rows.live(view), request.selection
        live = live[np.isin(live, selection.listed) == selection.only_listed]
        numbers = self.items(view)[live, 0]

        def answer(query):
            distances = abs(numbers - query)
            best = distances.argsort(kind="stable")[: request.k]
            best = best[distances[best] <= request.radius]
            return Answers(
                live[best], distances[best], np.array([len(best)]), np.zeros((1, 4), int)
            )

        return lambda queries, threads: Answers.joined(list(map(answer, queries)))

    def join(self, radius, threads):
        return NumberJoin(radius)

    def require_comparable(self, other, given):
        assert isinstance(other, NumberKind)


class NumberIndex(JoinableIndex):
    kind, _kind_class = "numbers", NumberKind


def test_a_new_kind_needs_only_its_own_code_and_one_registration(tmp_path, monkeypatch, capsys):
    description = Description("numbers", "number", f"{__name__}.NumberIndex", "number")
    monkeypatch.setitem(kinds.REGISTERED, "numbers", description)
    with hashstore.open(tmp_path / "store") as store:
        index = plumbing.open_index(store, "numbers", "n", {})
        index.add_many([1.0, 1.5, 7.0], ["a", "b", "c"], [{"n": 1}, {"n": 2}, {"n": 2}])
        index.add(7.25, "d")
        index.index_fields("n")
        store.backup(tmp_path / "copy")

        assert index.search(0, 1, where={"n": 2}) == [("b", 1.5, None)]
        assert index.add_distinct([7.1, 20.0], 0.5, ["e", "f"]).tolist() == [False, True]
        assert (index.get("d").item, index.check().problems) == (7.25, [])

    assert main(["dups", str(tmp_path / "copy"), "n", "--radius", "0.3"]) == 0
    assert capsys.readouterr().out.split()[-3:] == ["c", "d", "0.25"]


def test_a_crowded_radius_is_not_searched_whole_again_when_the_request_changes(store, monkeypatch):
    index = store.codes("codes", 64)
    index.add_many([5] * 20_000, payloads=[{"tenant": n % 1000} for n in range(20_000)])
    index.index_fields("tenant")
    index.search(5, 5, radius=4, where={"tenant": 1})

    for k in (5, 6, 5, 7):
        index.add(k)
        hits = index.search(5, k, radius=float("4"), where={"tenant": 1})
        assert hits.keys.tolist() == list(range(1, 1000 * k, 1000))
        assert hits.stats.candidates < 100


def test_hundreds_of_small_indexes_stay_open(memory_path):
    if machine.most_descriptors() < 2000:
        pytest.skip("the limit on open files is too low")
    with hashstore.open(memory_path) as store:
        indexes = [store.codes(str(number), 64) for number in range(300)]
        for index in indexes * 2:
            index.search(0)
        assert all(index._files in idle._open for index in indexes)


def test_unpickling_an_index_whose_store_is_gone_creates_nothing(tmp_path):
    with hashstore.open(tmp_path / "store") as store:
        pickled = pickle.dumps(store.codes("codes", 64))
    shutil.rmtree(tmp_path / "store")

    with pytest.raises(hashstore.StorageError, match=r"no store at .*store"):
        pickle.loads(pickled)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("codes.index", "CodeIndex"),
        ("vectors.index", "VectorIndex"),
        ("objects.index", "_reopen"),
        ("index.base", "Index"),
        ("index.key_input", "UnusableKeyError"),
        ("codes.forms.batches", "as_codes"),
    ],
)
def test_names_in_old_pickles_are_found(module, name):
    found = pickle.loads(f"chashstore.{module}\n{name}\n.".encode())
    assert found.__name__ == name
