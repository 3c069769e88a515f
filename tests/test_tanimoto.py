"""Tanimoto distance, against exact fractions and against RDKit."""

from fractions import Fraction

import numpy as np
import pytest
from model import answer, connected

import hashstore
from hashstore import kernels
from hashstore.kernels.hamming.structs import FRACTION_BITS
from hashstore.kinds.codes import metrics, searcher

# These tests include full codes on purpose.
pytestmark = pytest.mark.filterwarnings("ignore:a code for index")

SMILES = [
    f"{head}{ring}{tail}"
    for head in ("C", "CC", "OCC", "NC(=O)", "FC(F)(F)", "CN(C)")
    for ring in ("c1ccc(cc1)", "C1CCC(CC1)", "c1ncc(cn1)", "c1ccc(s1)")
    for tail in ("O", "C(=O)O", "Cl", "N2CCOCC2", "C#N")
]


def fingerprints(count, bits, density, seed=0):
    """Families of codes that share most of their ones, with a few empty and full codes."""
    rng = np.random.default_rng(seed)
    families = rng.random((count // 25 + 1, bits)) < density
    ones = families[rng.integers(len(families), size=count)]
    ones &= rng.random((count, bits), np.float32) > rng.random((count, 1)) * 0.4
    ones |= rng.random((count, bits), np.float32) < density * 0.1
    ones[1::997], ones[2::997] = False, True
    return np.packbits(ones, axis=1)


def distances_to(codes, query):
    differing, either = (np.bitwise_count(c).sum(axis=1) for c in (codes ^ query, codes | query))
    return np.where(either > 0, differing / np.maximum(either, 1), 1.0)


def brute_force(codes, query, k, radius, allowed=None):
    distances = distances_to(codes, query)
    order = np.argsort(distances, kind="stable")
    if allowed is not None:
        order = order[allowed[order]]
    if radius is not None:
        order = order[distances[order] <= radius + 1e-9]
    return list(zip(order[:k].tolist(), distances[order[:k]].tolist(), strict=True))


def all_pairs(codes, radius):
    return [
        (left, right, distance)
        for left, code in enumerate(codes)
        for right, distance in sorted(brute_force(codes, code, None, radius))
        if left < right
    ]


@pytest.mark.parametrize(
    ("bits", "density"), [(5, 0.4), (64, 0.2), (167, 0.3), (256, 0.9), (881, 0.1), (2048, 0.02)]
)
def test_searches_match_brute_force_after_deletes(store, no_merges, bits, density):
    codes = fingerprints(10_000, bits, density)
    index = store.codes("codes", bits, metric="tanimoto")
    for batch in np.split(codes, [4500, 9000]):
        index.add_many(batch)
    index.delete_many(range(0, len(codes), 3))
    alive, queries = np.arange(len(codes)) % 3 > 0, codes[:6]
    assert (index.info().segments, index.info().tail_rows) == (2, 1000)

    for k, radius in [(1, None), (30, None), (None, 0), (None, 0.3), (None, 0.5), (7, 0.25)]:
        expected = [brute_force(codes, query, k, radius, alive) for query in queries]
        assert [answer(index.search(query, k, radius=radius)) for query in queries] == expected
        for copies in (1, 120):  # A large batch slices the codes itself.
            found = index.search_many(np.tile(queries, (copies, 1)), k, radius=radius, threads=1)
            assert [answer(hits) for hits in found[-6:]] == expected
    assert answer(index.search(codes[0], radius=1)) == brute_force(codes, codes[0], None, 1, alive)


def test_the_widest_codes_keep_close_fractions_apart(store):
    ones = np.arange(16_384) < np.arange(16_384, 12_000, -1)[:, None]
    codes = np.packbits(ones, axis=1)
    index = store.codes("codes", 16_384, metric="tanimoto")
    index.add_many(codes)

    for query in codes[[0, 1, 2000]]:
        assert answer(index.search(query, radius=0.2)) == brute_force(codes, query, None, 0.2)


def test_every_fraction_comes_back_from_fixed_point():
    for denominator in (1, 2, 3, 7, 2048, 16_381, 16_383, 16_384):
        numerators = np.arange(denominator + 1)
        fixed = ((numerators << FRACTION_BITS) // denominator).astype(np.int32)
        fractions = np.empty(len(fixed))

        kernels.tanimoto.fractions.exact_fractions(fixed, fractions)

        assert fractions.tolist() == [float(Fraction(n, denominator)) for n in numerators.tolist()]


def test_a_radius_is_met_within_a_billionth_and_empty_codes_are_far(store):
    index = store.codes("codes", 8, metric="jaccard")
    index.add_many(["11111000", "11110000", "00000000"])

    assert answer(index.search("11111000", radius=1 - 0.8)) == [(0, 0.0), (1, 0.2)]
    assert answer(index.search("11111000", radius=0.2 - 2e-9)) == [(0, 0.0)]
    assert answer(index.search("00000000")) == [(0, 1.0), (1, 1.0), (2, 1.0)]
    assert index.search_many([], 3).distances.dtype == index.search(1).distances.dtype == np.float64
    assert index.add_distinct(["00000000"] * 2 + ["11110000"], 0).tolist() == [True, True, False]
    assert index.groups(0) == [] and index.groups(0.99) == [[0, 1]]
    assert index.groups(1) == [[0, 1, 2, 3, 4]]


def test_filters_and_many_codes_for_a_key(store, monkeypatch):
    monkeypatch.setattr(searcher, "_LARGE_SCAN", 1000)
    codes, owners = fingerprints(6000, 256, 0.1), np.arange(6000) % 2500
    index = store.codes("codes", 256, multi=True, metric="tanimoto")
    index.add_many(codes, owners)

    for among in (None, range(0, 2500, 2), range(0, 2500, 100)):
        for query in codes[:4]:
            least = np.ones(2500)
            np.minimum.at(least, owners, distances_to(codes, query))
            allowed = [key for key in among or range(2500) if key != 0]
            expected = sorted(((key, least[key]) for key in allowed), key=lambda hit: hit[1])[:12]

            assert answer(index.search(query, 12, among=among, exclude=[0])) == expected
            (shared,) = index.search_many([query], 12, among=among, exclude=[0], threads=3)
            assert answer(shared) == expected


@pytest.mark.parametrize("radius", [0, 0.3, 0.55])
def test_pairs_groups_and_add_distinct_match_brute_force(store, radius):
    codes = fingerprints(2200, 192, 0.12)
    codes[100:110] = codes[50]
    expected = all_pairs(codes, radius)
    index, other, distinct = (store.codes(name, 192, metric="tanimoto") for name in "abc")
    index.add_many(codes)
    other.add_many(codes[:60])

    assert sorted(index.pairs(radius)) == expected
    assert index.groups(radius) == connected(list(range(len(codes))), expected)
    assert sorted(other.pairs(radius, other=index)) == [
        (left, *hit)
        for left in range(60)
        for hit in sorted(brute_force(codes, codes[left], None, radius))
    ]
    kept = np.ones(len(codes), bool)
    for left, right, _ in expected:
        kept[right] &= not kept[left]
    added = [distinct.add_distinct(half, radius) for half in np.split(codes, 2)]
    assert np.concatenate(added).tolist() == kept.tolist()


def test_the_metric_is_stored_and_cannot_be_mixed_up(store):
    index = store.codes("molecules", 2048, metric="jaccard")
    codes = fingerprints(20_000, 2048, 0.02)
    index.add_many(codes)

    assert index.info().size_bytes <= 2.3 * codes.nbytes
    assert "stays exact" in index.tune(recall=0.5).message
    assert index.search(codes[0], recall=0.5) == index.search(codes[0])
    with hashstore.open(store.path) as reopened:
        assert reopened["molecules"].metric == reopened.codes("molecules").metric == "tanimoto"
    hamming = store.codes("hashes", 2048, metric="hamming")
    assert hamming.info().settings == {"bits": 2048, "multi": False}
    for call, cause in [
        (lambda: store.codes("molecules", metric="hamming"), "tanimoto"),
        (lambda: store.codes("hashes", metric="tanimoto"), "hamming"),
        (lambda: store.codes("new", 64, metric="dice"), "metric must be one of"),
        (lambda: index.pairs(0.3, other=hamming), "metric"),
        (lambda: index.search(codes[0], method="mih"), "'auto', 'scan'"),
    ]:
        with pytest.raises(hashstore.Error, match=cause):
            call()


@pytest.mark.parametrize("kind", ["morgan", "maccs"])
def test_rdkit_bit_vectors_go_in_as_they_are_and_have_its_distances(store, tiny_segments, kind):
    pytest.importorskip("rdkit")
    from rdkit import Chem, DataStructs
    from rdkit.Chem import MACCSkeys, rdFingerprintGenerator

    morgan = rdFingerprintGenerator.GetMorganGenerator(radius=2, fpSize=2048)
    make = morgan.GetFingerprint if kind == "morgan" else MACCSkeys.GenMACCSKeys
    vectors = [make(Chem.MolFromSmiles(text)) for text in SMILES]
    bits = len(vectors[0])
    vectors.append(DataStructs.ExplicitBitVect(bits))
    index = store.codes("molecules", bits, metric="tanimoto")
    index.add_many(iter(vectors))

    for vector, hits in zip(vectors, index.search_many(vectors, len(vectors)), strict=True):
        theirs = DataStructs.BulkTanimotoSimilarity(vector, vectors, returnDistance=True)
        # RDKit subtracts from one, which can round the last binary place differently.
        assert hits.distances == pytest.approx(np.array(theirs)[hits.keys], abs=2e-16, rel=0)
        assert hits == index.search(vector, len(vectors))
    stored = np.unpackbits(np.frombuffer(index.get(7).item, np.uint8))
    assert np.flatnonzero(stored).tolist() == list(vectors[7].GetOnBits())
    for order in ("big", "little"):
        assert hashstore.as_codes([vectors[7]], bits, bitorder=order).tobytes() == index.get(7).item


def test_rdkit_values_that_are_not_one_code_each_are_refused(store):
    pytest.importorskip("rdkit")
    from rdkit import Chem, DataStructs
    from rdkit.Chem import rdFingerprintGenerator

    morgan = rdFingerprintGenerator.GetMorganGenerator(fpSize=64)
    molecule, index = Chem.MolFromSmiles("CCO"), store.codes("molecules", 64, metric="tanimoto")
    for call, cause in [
        (lambda: index.add_many(morgan.GetFingerprint(molecule)), "put a single code in a list"),
        (lambda: index.add(morgan.GetCountFingerprint(molecule)), "vector of counts"),
        (lambda: index.add(morgan.GetSparseFingerprint(molecule)), "bit vector of 64 bits"),
        (lambda: index.add(DataStructs.ExplicitBitVect(32)), "got one of 32"),
    ]:
        with pytest.raises(hashstore.InputError, match=cause):
            call()

    def one_vector_again_and_again():
        vector = DataStructs.ExplicitBitVect(64)
        for bit in range(3):
            vector.SetBit(bit)
            yield vector

    index.add_many(one_vector_again_and_again())
    assert [record.item[0] for record in index.records()] == [0x80, 0xC0, 0xE0]


def test_more_rows_than_a_search_can_number_are_an_error(store, monkeypatch):
    monkeypatch.setattr(metrics.Tanimoto, "most_rows", 3)
    index = store.codes("sets", 8, metric="tanimoto")
    index.add_many([1, 2, 3])
    assert index.search(3, 1).keys.tolist() == [2]

    index.add(4)

    with pytest.raises(hashstore.Error, match="at most 3 rows, and this index has 4"):
        index.search(3, 1)


@pytest.mark.parametrize("call", ["add", "add_many"])
def test_a_code_that_is_nearly_full_gives_one_warning(store, recwarn, call):
    index, full = store.codes("pages", 256, metric="tanimoto"), np.arange(256) < 230
    index.add_many(np.random.default_rng(0).random((50, 256)) < 0.5)
    store.codes("hashes", 256).add(full)
    assert not recwarn.list

    for _ in range(2):
        getattr(index, call)(full if call == "add" else [~full, full])

    (warning,) = recwarn.list
    assert "230 of its 256 bits" in str(warning.message) and "store.sets()" in str(warning.message)
    assert warning.filename == __file__


def test_a_minhash_signature_is_pointed_to_sets(store):
    class LeanMinHash:
        hashvalues = np.random.default_rng(0).integers(1 << 32, size=128, dtype=np.uint32)

    for bits in (128, 4096):
        index = store.codes(str(bits), bits, metric="jaccard")
        for signature in (LeanMinHash(), LeanMinHash.hashvalues, LeanMinHash.hashvalues.tolist()):
            with pytest.raises(hashstore.InputError, match=r"MinHash.*store\.sets"):
                index.add(signature)
            with pytest.raises(hashstore.InputError, match=r"MinHash.*store\.sets"):
                index.add_many([signature] * 2)
