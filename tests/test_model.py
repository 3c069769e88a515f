"""Any sequence of calls leaves a code index answering as the plain model does."""

import contextlib
import tempfile

import hypothesis.strategies as st
import pytest
from hypothesis import settings
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from model import Model, answer

import hashstore

WIDTHS = [1, 3, 8, 13, 31, 42, 64, 65, 100, 167, 256, 700]
INTEGER_KEYS = st.integers(-3, 40) | st.sampled_from([-(2**63), 2**62, 1000, 1001, 1002])
TEXT_KEYS = st.sampled_from(["", "a", "A", "007", "é\0", "\udcff", "long" * 300]) | st.text(
    "xy", max_size=4
)
PAYLOADS = st.sampled_from([None, None, 0, "", {"a": (1, 2)}, b"\0" * 9000])


class Abandoned(Exception):
    pass


class Machine(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.resources = contextlib.ExitStack()
        self.path = self.resources.enter_context(tempfile.TemporaryDirectory())
        self.transactions = []

    @initialize(
        bits=st.sampled_from(WIDTHS),
        multi=st.booleans(),
        text=st.booleans(),
        rng=st.randoms(use_true_random=True),
    )
    def create(self, bits, multi, text, rng):
        self.bits, self.text, self.rng = bits, text, rng
        self.keys = TEXT_KEYS if text else INTEGER_KEYS
        self.centres = [rng.getrandbits(bits) for _ in range(3)]
        self.model = Model(multi)
        self.store = self.resources.enter_context(hashstore.open(self.path))
        self.index = self.store.codes("codes", bits, multi=multi)

    def code(self):
        code = self.rng.choice(self.centres)
        for _ in range(self.rng.randrange(self.bits // 6 + 2)):
            code ^= 1 << self.rng.randrange(self.bits)
        return code

    def some_keys(self, data):
        held = st.sampled_from(list(self.model.items)) if self.model.items else st.nothing()
        return data.draw(st.lists(held | self.keys, max_size=12))

    @rule(count=st.integers(0, 60))
    def add_new(self, count):
        codes = [self.code() for _ in range(count)]
        keys = [f"key {self.rng.random()}" for _ in codes] if self.text else None
        assert self.index.add_many(codes, keys).tolist() == self.model.add_many(codes, keys)

    @rule(data=st.data(), replace=st.booleans())
    def add_under_given_keys(self, data, replace):
        keys = self.some_keys(data)
        codes, payloads = [self.code() for _ in keys], [data.draw(PAYLOADS) for _ in keys]
        if self.model.add_many(codes, keys, payloads, replace) is None:
            with pytest.raises(hashstore.DuplicateKeyError):
                self.index.add_many(codes, keys, payloads, replace=replace)
        else:
            assert (
                self.index.add_many(iter(codes), iter(keys), payloads, replace=replace).tolist()
                == keys
            )

    @rule(data=st.data())
    def delete(self, data):
        keys = self.some_keys(data)
        assert self.index.delete_many(keys) == self.model.delete_many(keys)

    @precondition(lambda self: len(self.transactions) < 2)
    @rule()
    def begin(self):
        transaction = self.index.transaction()
        transaction.__enter__()
        self.transactions.append((transaction, self.model.copy()))

    @precondition(lambda self: self.transactions)
    @rule(commit=st.booleans())
    def end(self, commit):
        transaction, earlier = self.transactions.pop()
        if commit:
            transaction.__exit__(None, None, None)
        else:
            assert not transaction.__exit__(Abandoned, Abandoned(), None)
            self.model = earlier

    @precondition(lambda self: not self.transactions)
    @rule()
    def reopen(self):
        self.store.close()
        self.store = self.resources.enter_context(hashstore.open(self.path))
        self.index = self.store["codes"]

    @precondition(lambda self: not self.transactions)
    @rule()
    def compact(self):
        self.index.compact()
        assert self.index.info().deleted_rows == 0

    @rule(data=st.data(), k=st.none() | st.integers(1, 300), share=st.none() | st.floats(0, 0.4))
    def search(self, data, k, share):
        radius = None if share is None else int(share * self.bits)
        options = {
            name: self.some_keys(data) for name in ("among", "exclude") if self.rng.random() < 0.3
        }
        queries = [self.code() for _ in range(6)]
        expected = [self.model.search(query, k, radius, **options) for query in queries]
        for method in ("scan", "mih", "auto"):
            found = self.index.search_many(queries, k, radius=radius, method=method, **options)
            assert [answer(hits) for hits in found] == expected
            hits = self.index.search(
                queries[0], k, radius=radius, method=method, payloads=True, **options
            )
            assert hits == [(key, d, self.model.items[key][1]) for key, d in expected[0]]

    @rule(share=st.floats(0, 0.2))
    def find_duplicates(self, share):
        radius = int(share * self.bits)
        assert sorted(self.index.pairs(radius)) == self.model.pairs(radius)
        assert self.index.groups(radius) == self.model.groups(radius)

    @rule(data=st.data())
    def look_up(self, data):
        records = {record[0]: record for record in self.model.records(self.bits)}
        for key in self.some_keys(data):
            assert (key in self.index) == (key in records)
            if key in records:
                assert self.index.get(key) == records[key]

    @invariant()
    def holds_what_the_model_does(self):
        assert len(self.index) == len(self.model.items)
        assert list(self.index.records()) == self.model.records(self.bits)

    def teardown(self):
        with self.resources:
            while self.transactions:
                self.end(commit=True)
            if hasattr(self, "index"):
                assert self.index.check().problems == []


def test_any_sequence_of_calls_matches_the_model(tiny_segments):
    run_state_machine_as_test(Machine, settings=settings(max_examples=120, stateful_step_count=30))
