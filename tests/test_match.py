"""`CodeIndex.match`, beside a comparison of every code with every other."""

import numpy as np
import pytest

import hashstore
from hashstore import Match


def scenes(generator, count, bits):
    """Bits near a few centres, so that keys share codes, and a code has several partners."""
    centres = np.random.default_rng(bits).random((max(count // 30, 8), bits)) < 0.5
    return centres[generator.integers(len(centres), size=count)] ^ (
        generator.random((count, bits)) < 0.04
    )


def brute_force(stored, query, radius, metric="hamming"):
    found = []
    for key, codes in stored.items():
        distances = (query[:, None] != codes).sum(axis=2)
        if metric == "tanimoto":
            distances = distances / (query[:, None] | codes).sum(axis=2)
        if (near := distances <= radius).any():
            nearest = distances.min(axis=1)[near.any(axis=1)].tolist()
            pairs = np.column_stack([*near.nonzero(), distances[near]])
            shares = near.any(axis=1).mean(), near.any(axis=0).mean()
            found.append(Match(key, *shares, sum(nearest) / len(nearest), pairs))
    return sorted(found, key=lambda match: (-match.query_share, match.distance))


def fill(index, count, keys):
    """The keys' codes are interleaved over several commits."""
    generator, stored = np.random.default_rng(0), {}
    codes = scenes(generator, count, index.bits)
    owners = generator.choice(keys, count).tolist() if index.multi else list(range(count))
    for start in range(0, count, count // 4 + 1):
        part = slice(start, start + count // 4 + 1)
        index.add_many(codes[part], owners[part])
    for key, code in zip(owners, codes, strict=True):
        stored.setdefault(key, []).append(code)
    return {key: np.array(own) for key, own in stored.items()}, scenes(generator, count, index.bits)


@pytest.mark.parametrize("multi", [True, False])
@pytest.mark.parametrize(
    ("bits", "metric", "radius", "count"),
    [
        (64, "hamming", 5, 20_000),
        (256, "hamming", 21, 3000),
        (13, "hamming", 13, 200),
        (100, "tanimoto", 0.151, 2000),
    ],
)
def test_matches_are_those_of_brute_force(store, bits, metric, radius, count, multi):
    index = store.codes("i", bits, metric=metric, multi=multi)
    stored, queries = fill(index, count, range(60))
    query = queries[[*range(40), 0, 0]]
    index.delete_many([3, 4])
    index.add(stored[5][0], 5, replace=True)
    del stored[3], stored[4]
    stored[5] = stored.pop(5)[:1]
    expected = brute_force(stored, query, radius, metric)

    assert index.match(query, radius) == expected and len(expected) > 20
    index.compact()
    assert index.match(iter(query), radius, k=3) == expected[:3]


def test_limits_apply_before_k_and_payloads_come_if_asked(store):
    index = store.codes("i", 64, multi=True)
    stored, queries = fill(index, 3000, list("abcdefgh"))
    index.set_payloads(list(stored), [{"early": key < "e"} for key in stored])
    stored = {key: stored[key] for key in index}

    def expected(keys):
        return brute_force({key: stored[key] for key in stored if key in keys}, queries[:50], 5)

    assert index.match(queries[:50], 5, among=["b", "g", "absent"]) == expected("bg")
    assert (
        index.match(queries[:50], 5, exclude=["a"], where={"early": True}, k=2)
        == expected("bcd")[:2]
    )
    assert index.match(queries[:1], 64, among=["h"], payloads=True)[0].payload == {"early": False}


def test_a_transaction_sees_its_own_codes(store):
    index = store.codes("i", 8, multi=True)
    assert index.match([1], 8) == []
    with index.transaction():
        index.add(1, "a"), index.add(254, "a")
        assert index.match([255], 1) == [Match("a", 1, 0.5, 1, np.array([[0, 1, 1]]))]
    assert index.match([], 8) == index.match([15], 1) == []


@pytest.mark.parametrize(
    "wrong",
    [
        {"radius": -1},
        {"radius": None},
        {"k": 0},
        {"queries": None},
        {"queries": "c0fe"},
        {"among": "a"},
    ],
)
def test_a_wrong_argument_is_an_input_error(store, wrong):
    with pytest.raises(hashstore.InputError):
        store.codes("i", 16, multi=True).match(**{"queries": ["c0fe"], "radius": 1} | wrong)
