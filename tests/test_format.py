"""Stores of every format stay readable for ever, and newer ones are refused."""

import ast
import functools
import math
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from faults.subjects import CODES, NAME, city_blocks, filled
from sets import reference

import hashstore
from hashstore.engine.graphs import items as graph_items
from hashstore.storage import pointer, seal

FORMATS = (1, 2, 3)
BOUNDS = {"method": "bounds"}


def archive_of(version):
    return tarfile.open(Path(__file__).parent / "fixtures" / f"format-{version}.tar.xz")


def expected_of(version):
    with archive_of(version) as packed:
        return ast.literal_eval(packed.extractfile("expected.txt").read().decode())


EXPECTED = {version: expected_of(version) for version in FORMATS}


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    """The store of each format."""
    roots = {version: tmp_path_factory.mktemp("fixture") for version in FORMATS}
    for version, root in roots.items():
        with archive_of(version) as packed:
            packed.extractall(root, filter="data")
    return {version: root / "store" for version, root in roots.items()}


def dot(a, b):
    return sum(x * y for x, y in zip(a, b, strict=True))


METRICS = {
    "cosine": lambda a, b: 1 - dot(a, b) / math.hypot(*a) / math.hypot(*b),
    "ip": lambda a, b: 1 - dot(a, b),
    "tanimoto": lambda a, b: (
        CODES.distance(a, b) / (int.from_bytes(a) | int.from_bytes(b)).bit_count()
    ),
}


def distance_of(recipe):
    if recipe["kind"] == "sets":
        settings = recipe["settings"]
        members = (
            functools.cache(functools.partial(reference.shingles, **settings)) if settings else set
        )
        return lambda a, b: float(reference.distance(members(a), members(b)))
    usual = {"vectors": math.dist, "codes": CODES.distance, "objects": city_blocks}
    return METRICS.get(recipe["settings"].get("metric"), usual[recipe["kind"]])


def opened(store, name, recipe):
    distance = [city_blocks] * (recipe["kind"] == "objects")
    return getattr(store, recipe["kind"])(name, *distance, **recipe["settings"])


def assert_holds(index, recipe, held, every=25):
    found = []
    for key, item, payload in index.records():
        items = item if recipe["settings"].get("multi") else [item]
        if isinstance(payload, np.ndarray):
            payload = {"dtype": payload.dtype.name, "values": payload.tolist()}
        elif payload is not None and "fields" in recipe:  # From format 2, not all are literals.
            payload = repr(payload)
        if recipe["kind"] == "sets" and not recipe["settings"]:  # Members come back as a set.
            assert set(item) == set(held[key][0][0])
            items = held[key][0]
        found.append((key, ([i.tolist() if hasattr(i, "tolist") else i for i in items], payload)))
    assert found == list(held.items())
    assert all(key in index for key in list(held)[::20])
    assert index.check().problems == []
    assert index.info().fields == recipe.get("fields", ())
    with_year = [key for key, (_, payload) in held.items() if "'year': 2019" in str(payload)]
    assert with_year and list(index.keys(where={"year": 2019})) == with_year

    distance, goal = distance_of(recipe), dict(recipe["tuning"] or {"k": 5})
    wanted = {name: goal[name] for name in ("k", "radius") if name in goal} or {"k": 5}
    recalls, methods = [], set()
    for (query, *_), _ in list(held.values())[::every]:
        truth = {key: min(distance(query, i) for i in items) for key, (items, _) in held.items()}
        best = sorted(d for d in truth.values() if d <= goal.get("radius", math.inf))[
            : wanted.get("k")
        ]
        method = "mih" if distance == CODES.distance else "auto"
        exact = index.search(query, **wanted, method="bounds" if goal == BOUNDS else method)
        assert exact.distances.tolist() == pytest.approx(best, abs=1e-5)
        assert [truth[hit.key] for hit in exact] == pytest.approx(best, abs=1e-5)
        if recipe["settings"].get("approximate"):
            goal = {"recall": 0.9, "method": "graph"}
        if "recall" in goal:
            hits = index.search(query, **wanted, recall=goal["recall"], method=goal["method"])
            methods.add(hits.stats.method)
            recalls.append(sum(truth[hit.key] <= best[-1] + 1e-5 for hit in hits) / len(best))
    assert not recalls or np.mean(recalls) > 0.75
    # A graph leaves the queries that it cannot serve to exact search.
    assert not recalls or methods in ({goal["method"]}, {"graph", "scan"})


@pytest.mark.parametrize("version", FORMATS)
def test_the_fixture_has_every_kind_and_tuning(unpacked, version):
    with hashstore.open(unpacked[version], immutable=True) as store:
        assert store.names() == sorted([*EXPECTED[version], "empty"])
        assert list(store["empty"]) == []
        infos = [store[name].info() for name in EXPECTED[version]]
        entries = [store[name]._files.snapshot().journal_stop for name in EXPECTED[version]]
    assert {info.kind for info in infos} == {
        "codes",
        "vectors",
        "objects",
        *["sets"] * (version > 2),
    }
    methods = {info.tuning["method"] for info in infos if info.tuning}
    assert methods >= {"mih", "varlen", "qsrank", "lattice", "dbh"}
    assert all(info.segments > 1 and info.tail_rows and info.deleted_rows for info in infos)
    assert {info.format for info in infos} == {version}
    assert version == 1 or (all(entries) and methods >= {"bounds", "cells"})


@pytest.mark.parametrize(
    ("version", "name"), [(version, name) for version in FORMATS for name in EXPECTED[version]]
)
def test_a_fixture_is_read_and_written(version, name, unpacked, tmp_path, monkeypatch):
    recipe = EXPECTED[version][name]
    if recipe["settings"].get("approximate"):  # As when it was made, so that it keeps its graph.
        monkeypatch.setattr(graph_items, "FEWEST_ROWS", 512)
        monkeypatch.setattr("hashstore.engine.upkeep.merge_policy.SHORTEST_SEGMENT", 128)
        monkeypatch.setattr("hashstore.kinds.vectors.graphs.exact_cost", lambda space: 500.0)
        monkeypatch.setattr("hashstore.kinds.codes.graphs._exact_cost", lambda n, _: 500.0 * n)
    held = dict(recipe["held"])
    with hashstore.open(unpacked[version], immutable=True) as store:
        assert_holds(opened(store, name, recipe), recipe, held)

    with hashstore.open(shutil.copytree(unpacked[version], tmp_path / "store")) as store:
        index, (first, second, *_) = opened(store, name, recipe), held
        item = held.pop(second)[0][0]
        del held[first]
        held[first] = ([item], None)
        assert index.info().format == version
        index.delete(second)
        index.add(item, first, replace=True)
        assert_holds(index, recipe, held)
        index.compact()
        assert_holds(index, recipe, held)


@pytest.mark.parametrize(
    ("version", "name"), [(1, "qsrank"), (2, "qsrank"), (2, "cells"), (2, "bounds")]
)
def test_an_old_tuning_is_kept_and_fitted_again_as_the_index_grows(
    version, name, unpacked, tmp_path, monkeypatch, caplog
):
    monkeypatch.setattr("hashstore.kinds.vectors.orders.PAYING_VALUES", 1)
    caplog.set_level("INFO", "hashstore")
    recipe, rng = EXPECTED[version][name], np.random.default_rng(0)
    held = dict(recipe["held"])
    old = np.array([items[0] for items, _ in held.values()])
    new = old[rng.integers(len(old), size=4000)] + rng.integers(8, size=(4000, old.shape[1]))
    with hashstore.open(shutil.copytree(unpacked[version], tmp_path / "store")) as store:
        before = store[name].info().tuning
        for start in range(0, len(new), 250):
            store[name].add_many(new[start : start + 250], range(1000 + start, 1250 + start))
    held |= {1000 + number: ([item], None) for number, item in enumerate(new.tolist())}

    assert f"'{name}': fit of" in caplog.text
    with hashstore.open(tmp_path / "store") as store:
        after = store[name].info()
        assert after.format == 3
        assert name == "bounds" or after.tuning["recall"] == before["recall"]
        assert_holds(store[name], recipe, held, every=700)


def test_a_newer_store_is_refused_and_untouched(tmp_path):
    (tmp_path / "hashstore.txt").write_bytes(b"hashstore format 4\nwith more to say\n")
    (tmp_path / ".scrap-0").touch()
    with pytest.raises(hashstore.FormatVersionError, match=r"format 4.*up to 3.*upgrade"):
        hashstore.open(tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("part", ["manifest", "pointer"])
def test_an_index_that_a_newer_release_wrote_is_refused(part, tmp_path, monkeypatch):
    with hashstore.open(tmp_path) as store:
        index, _ = filled(CODES, store)
        with monkeypatch.context() as newer:
            newer.setattr(pointer, "seal", lambda value: seal.seal(value, 4))
            if part == "manifest":
                with index._files.writing() as turn:
                    draft = turn.draft
                    draft.manifest.format = 4
            else:
                with index._files.exclusive() as generation:
                    generation.retire()
                pointer.write_pointer(index._files.directory, index._files.pointer)
        with pytest.raises(hashstore.FormatVersionError):
            index.add(1, key=-1)
    with hashstore.open(tmp_path) as store, pytest.raises(hashstore.FormatVersionError):
        store[NAME]


def test_an_index_of_a_newer_kind_is_refused(tmp_path):
    with hashstore.open(tmp_path) as store:
        store._catalog.create(NAME, "graphs", {})
        with pytest.raises(hashstore.FormatVersionError, match="graphs"):
            store[NAME]
