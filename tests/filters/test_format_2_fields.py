"""Fields that were indexed in format 2, beside the release that stores it, in its own process."""

from decimal import Decimal

import numpy as np
import pytest
from releases import running

import hashstore
from hashstore.engine.filters import tables
from hashstore.engine.upkeep import rewrite

FIELDS = ("meta.lang", "price", "sizes", "tags")
PAYLOADS = (
    "[{'meta': {'lang': 'en' if n % 2 else 'fr'}, 'price': Decimal(n) / 4, "
    "'sizes': np.array([n % 5]), 'tags': ['a'] * (n % 2)} for n in range(100)]"
)
# Each filter, and how many of those payloads match.
COUNTS = [
    ({"meta.lang": "en"}, 50),
    ({"meta.lang": {"$ne": "en"}}, 50),
    ({"price": {"$lt": 5}}, 20),
    ({"sizes": 3}, 20),
    ({"tags": {"$startswith": "a"}}, 50),
]

pytestmark = pytest.mark.usefixtures("tiny_segments")


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    with running("2147ee8", tmp_path_factory.mktemp("released")) as ask:
        ask("(Decimal := __import__('decimal').Decimal, np := __import__('numpy'))")
        policy = "next(m for name, m in sys.modules.items() if name.endswith('.merge_policy'))"
        assert ask(f"hashstore.Index and setattr({policy}, 'SHORTEST_SEGMENT', 8)") is None
        yield ask


@pytest.fixture
def old(released, tmp_path):
    """An index of objects, whose calls need the fewest kernels to be compiled."""
    released(f"(store := hashstore.open({str(tmp_path / 'store')!r}))")
    released(f"(index := store.objects('things', lambda a, b: 0)).index_fields(*{FIELDS})")
    assert released(f"index.add_many(range(100), payloads={PAYLOADS}).size") == 100
    with hashstore.open(tmp_path / "store") as store:
        index = store.objects("things", lambda a, b: 0)
        assert (index.info().format, index.info().tail_rows) == (2, 0)
        yield index
        assert index.check().problems == []


def require_right_counts(index, copies=1):
    assert [index.count(where) for where, _ in COUNTS] == [copies * count for _, count in COUNTS]


def fields_in_use(index):
    return index._files.read(lambda view: [name for name in FIELDS if tables.tables_of(view, name)])


def add_more(index):
    index.add_many(range(100), payloads=eval(PAYLOADS, {"Decimal": Decimal, "np": np}))


def test_both_releases_write_tables_that_the_other_agrees_with(old, released):
    require_right_counts(old)
    add_more(old)
    assert released("index.check().problems") == []
    released(f"index.add_many(range(100), payloads={PAYLOADS}).size")
    with old._files.maintaining():  # As automatic compaction does.
        rewrite.rewrite(old._files, old._engine.kind, upgrade=False)

    require_right_counts(old, 3)
    assert released("index.check().problems, index.count({'tags': 'a'})") == [[], 150]
    assert (old.info().format, fields_in_use(old)) == (2, ["tags"])
    assert sum("rebuild the index of field" in line for line in old.info().advice) == 3


def test_an_upgrade_that_copies_nothing_leaves_the_old_tables_distrusted(old, released):
    with old._engine.writing() as turn:
        turn.draft.manifest.upgrade(3)
    add_more(old)
    require_right_counts(old, 2)
    assert (old.info().format, fields_in_use(old)) == (3, ["tags"])
    assert old.delete_where({"meta.lang": {"$ne": "en"}}) == 100


@pytest.mark.parametrize("rebuild", [lambda i: i.compact(), lambda i: i.index_fields(*FIELDS)])
def test_a_copy_rebuilds_the_tables_and_turns_the_earlier_release_away(old, released, rebuild):
    rebuild(old)
    require_right_counts(old)
    assert (fields_in_use(old), old.info().advice) == (list(FIELDS), ())
    assert released("len(index)") == "FormatVersionError"


def test_that_release_refuses_the_index_once_it_has_format_3(old, released):
    old.compact()
    assert old.info().format == 3
    calls = "len(index)", "index.get(50)", "index.add(1)", "index.compact()", "index.check()"
    assert {call: released(call) for call in calls} == dict.fromkeys(calls, "FormatVersionError")
    assert len(old) == 100
