"""A filter that cannot match says so, and one that can says nothing."""

from datetime import date, datetime

import pytest

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def index(store):
    index = store.codes("things", 64)
    payload = {"year": "2019", "meta": {"at": datetime(2024, 5, 1)}, "by": [{"name": "ann"}]}
    index.add_many(range(500), payloads=[payload] * 500)
    return index


def calls(index):
    return [
        index.count,
        index.delete_where,
        lambda where: list(index.keys(where=where)),
        lambda where: index.search(0, radius=1, where=where),
        lambda where: index.search(0, where=where, group_by="year"),
        lambda where: index.search_many([0, 1], where=where, among=[1]),
        lambda where: list(index.pairs(0, where=where)),
        lambda where: index.add_distinct([7], 0, where=where),
    ]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ({"year": 2019}, "'year' is compared with numbers, but it holds only strings"),
        ({"meta.at": {"$gte": date(2022, 1, 1)}}, "with dates, but it holds only datetimes"),
        ({"meta.at": {"$contains": "2024"}}, "with strings, but it holds only datetimes"),
        ({"meta": "en"}, "only values that equal nothing, such as dicts"),
        ({"yaer": "2019"}, "no item has a value in field 'yaer'"),
        ({"by.name": "ann"}, "not through lists"),
    ],
)
def test_every_call_warns_once_at_the_callers_line(index, where, message):
    for call in calls(index):
        with pytest.warns(UserWarning, match=message) as warned:
            call(where)
        assert [warning.filename for warning in warned] == [__file__]


@pytest.mark.parametrize("where", [{"year": {"$ne": 2019}}, {"yaer": {"$ne": "2019"}}])
def test_a_delete_warns_before_it_deletes(index, where):
    with pytest.raises(UserWarning):
        index.delete_where(where)
    assert len(index) == 500


def test_a_filter_that_could_match_gives_no_warning(index, store):
    assert store.codes("empty", 8).count({"year": 1}) == 0
    assert index.count({"year": "1999"}) == index.count({"hidden": {"$exists": True}}) == 0
    assert index.count({"hidden": {"$ne": True}, "$not": {"gone": True}}) == 500
    with pytest.warns(UserWarning):
        index.count({"year": 2019})
    index.add(1, payload={"year": [None, 2020]})
    assert index.count({"year": 2019}) == 0


def test_rows_that_were_taken_back_do_not_vouch_for_a_field(index):
    with pytest.raises(ZeroDivisionError), index.transaction():
        index.add(1, payload={"year": 2019})
        assert index.count({"year": 2019}) == 1
        raise ZeroDivisionError
    with pytest.warns(UserWarning, match="compared with numbers"):
        index.count({"year": 2019})


def test_an_indexed_field_or_a_group_that_no_item_has_is_warned_of(index):
    index.index_fields("by.name")
    with pytest.warns(UserWarning, match="no item has a value in field 'by.name'"):
        assert index.count({"by.name": "ann"}) == 0
    with pytest.warns(UserWarning, match="no item has a value in field 'yaer'"):
        assert len(index.search(0, group_by="yaer")) == 0
