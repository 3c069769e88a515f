"""LangChain's own suite, and what it leaves out: filters, scores, MMR and the event loop."""

import asyncio
import doctest
import threading

import numpy as np
import pytest

import hashstore
from hashstore import InputError, SchemaError, plumbing
from hashstore.engine.graphs.items import NOTE

suite = pytest.importorskip("langchain_tests.integration_tests")

from langchain_core.embeddings import DeterministicFakeEmbedding  # noqa: E402
from langchain_core.vectorstores import InMemoryVectorStore  # noqa: E402

from hashstore.integrations import langchain  # noqa: E402
from hashstore.integrations.langchain import HashstoreVectorStore  # noqa: E402

EMBEDDING = DeterministicFakeEmbedding(size=12)
TEXTS = [f"passage {number}" for number in range(60)]
METADATA = [{"source": {"file": number % 7}, "odd": bool(number % 2)} for number in range(60)]
IDS = list(map(str, range(60)))


class TestStandard(suite.VectorStoreIntegrationTests):
    @pytest.fixture(params=[1.0, 0.9])
    def vectorstore(self, tmp_path, request):
        opened = HashstoreVectorStore(tmp_path, self.get_embeddings(), recall=request.param)
        yield opened
        opened.close()


@pytest.fixture
def ours(tmp_path):
    opened = HashstoreVectorStore.from_texts(TEXTS, EMBEDDING, METADATA, ids=IDS, path=tmp_path)
    yield opened
    opened.close()


@pytest.fixture
def theirs():
    return InMemoryVectorStore.from_texts(TEXTS, EMBEDDING, METADATA, ids=IDS)


@pytest.mark.parametrize("search_type", ["similarity", "mmr"])
async def test_filtered_searches_agree_with_langchains_own_store(ours, search_type):
    passing = [n for n in range(60) if n % 7 > 1 and "1" not in TEXTS[n]]
    texts, metadata, ids = ([own[n] for n in passing] for own in (TEXTS, METADATA, IDS))
    theirs = InMemoryVectorStore.from_texts(texts, EMBEDDING, metadata, ids=ids)
    where = {"source.file": {"$gt": 1}, "$not": {"page_content": {"$contains": "1"}}}
    retriever = ours.as_retriever(search_type=search_type, search_kwargs={"k": 5, "filter": where})
    for query in ("tea", "coffee", "milk"):
        expected = theirs.search(query, search_type, k=5)
        assert retriever.invoke(query) == await retriever.ainvoke(query) == expected


async def test_a_score_is_a_distance_and_a_relevance_is_from_0_to_1(ours, theirs):
    cosines = np.array([score for _, score in theirs.similarity_search_with_score("tea", 60)])
    scores = [score for _, score in await ours.asimilarity_search_with_score("tea", 60)]
    relevances = [score for _, score in ours.similarity_search_with_relevance_scores("tea", 60)]
    np.testing.assert_allclose(scores, 1 - cosines, atol=1e-6)
    np.testing.assert_allclose(relevances, cosines.clip(0), atol=1e-6)
    options = {"search_type": "similarity_score_threshold", "k": 60, "score_threshold": 0.3}
    assert len(ours.search("tea", **options)) == np.count_nonzero(cosines >= 0.3)


def test_groups_and_deleting_by_a_filter(ours):
    found = ours.similarity_search("tea", 10, group_by="source.file")
    assert sorted(document.metadata["source"]["file"] for document in found) == list(range(7))
    assert ours.delete(filter={"odd": True})
    assert [document.id for document in ours.get_by_ids(IDS)] == IDS[::2]


def test_a_store_that_was_opened_empty_sees_anothers_first_write(tmp_path):
    reader, writer = (HashstoreVectorStore(tmp_path, EMBEDDING, metric="l2") for _ in range(2))
    assert reader.max_marginal_relevance_search("tea") == writer.add_texts([]) == []
    writer.add_texts(["tea"])
    assert reader.similarity_search_with_score("tea")[0][1] == 0
    reader.close(), writer.close()
    with pytest.raises(SchemaError, match="metric"):
        HashstoreVectorStore(tmp_path, EMBEDDING)


@pytest.mark.parametrize("metric", ["cosine", "l2", "ip"])
def test_a_recall_below_1_keeps_a_graph_and_asks_for_that_recall(tmp_path, metric, monkeypatch):
    def search(*arguments, **options):
        recalls.append(options["recall"])
        return hashstore.Index.search(*arguments, **options)

    recalls, opened = [], HashstoreVectorStore(tmp_path, EMBEDDING, metric=metric, recall=0.9)
    monkeypatch.setattr(hashstore.VectorIndex, "search", search)
    opened.add_texts(TEXTS)
    assert (len(opened.similarity_search("tea")), recalls) == (4, [0.9])
    opened.close()
    HashstoreVectorStore(tmp_path, EMBEDDING, metric=metric).close()
    with hashstore.open(tmp_path) as store:
        assert plumbing.notes(store["documents"])[NOTE] is True


def test_mistakes_are_refused_and_change_nothing(ours, tmp_path):
    other = HashstoreVectorStore(tmp_path, DeterministicFakeEmbedding(size=5))
    for call, error, message in [
        (lambda: ours.delete(), InputError, "either ids or filter"),
        (lambda: ours.delete("12"), InputError, "bare str"),
        (lambda: ours.delete(filter={}), InputError, "would delete everything"),
        (lambda: ours.add_texts("tea"), InputError, "bare str"),
        (lambda: ours.add_texts(["a", "b"], ids=["a"]), InputError, "1 ids for 2 texts"),
        (lambda: ours.add_texts(["a"], [{"page_content": 1}]), InputError, "rename the entry"),
        (lambda: ours.similarity_search("a", where={"odd": True}), TypeError, "where"),
        (lambda: ours.similarity_search("a", filter=len), InputError, "must be a dict"),
        (lambda: other.add_texts(["a"]), InputError, "12 dimensions"),
        (lambda: HashstoreVectorStore(tmp_path, EMBEDDING, recall=2), InputError, "recall"),
    ]:
        with pytest.raises(error, match=message):
            call()
    other.close()
    assert len(ours.similarity_search("tea", 100)) == 60


async def test_the_event_loop_runs_while_a_write_waits_for_another_writer(ours, tmp_path):
    is_locked, may_finish = threading.Event(), threading.Event()

    def hold_the_lock():
        with hashstore.open(tmp_path) as store, store["documents"].transaction():
            is_locked.set()
            assert may_finish.wait(60)

    holder = asyncio.create_task(asyncio.to_thread(hold_the_lock))
    await asyncio.to_thread(is_locked.wait)
    writes = asyncio.gather(ours.aadd_texts(["tea"], ids=["new"]), ours.adelete(["0"]))
    for _ in range(5):
        assert [found.id for found in await ours.aget_by_ids(["0", "new"])] == ["0"]
    may_finish.set()
    await asyncio.gather(holder, writes)
    assert [found.id for found in await ours.aget_by_ids(["0", "new"])] == ["new"]


async def test_async_calls_use_the_async_embedding_and_search_on_another_thread(
    tmp_path, monkeypatch
):
    class OnlyAsync:
        aembed_documents = staticmethod(EMBEDDING.aembed_documents)
        aembed_query = staticmethod(EMBEDDING.aembed_query)

    def search(*arguments, **options):
        threads.append(threading.current_thread())
        return hashstore.Index.search(*arguments, **options)

    threads, opened = [], HashstoreVectorStore(tmp_path, OnlyAsync())
    monkeypatch.setattr(hashstore.VectorIndex, "search", search)
    await opened.aadd_texts(TEXTS)
    for search_type in ("similarity", "mmr", "similarity_score_threshold"):
        assert (await opened.asearch("passage 5", search_type))[0].page_content == "passage 5"
    assert len(threads) == 3 and threading.current_thread() not in threads
    opened.close()


def test_the_example_in_the_docstring_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(langchain)
    assert attempted and not failed
