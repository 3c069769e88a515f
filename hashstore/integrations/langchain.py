"""A LangChain `VectorStore` over one vector index."""

from __future__ import annotations

import asyncio
import math
import os
import uuid
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Self

import numpy as np

import hashstore
from hashstore import Hits, InputError, VectorIndex, Where, plumbing
from hashstore.arguments import VectorMetric
from hashstore.engine.search.request import checked_recall
from hashstore.io.dataframes import MissingLibraryError

try:
    from langchain_core.documents import Document
    from langchain_core.embeddings import Embeddings
    from langchain_core.vectorstores import VectorStore
    from langchain_core.vectorstores.utils import maximal_marginal_relevance
except ModuleNotFoundError as error:
    raise MissingLibraryError(
        "this integration needs langchain-core: pip install 'hashstore-lmdb[langchain]'"
    ) from error

__all__ = ["HashstoreVectorStore"]

# The field of a payload that has the document's text. The others are its metadata.
_TEXT = "page_content"


class HashstoreVectorStore(VectorStore):
    """Documents and their embeddings, in an index of a store on disk.

    The index is made by the first write, which gives its dimension. A document whose id exists
    replaces the stored one. Every search takes `filter=`, a hashstore filter on the metadata and on
    "page_content", and `group_by=`. Async calls do their work on a thread.

    Args:
        path: The store's directory. It is created if it is missing.
        embedding: Turns documents and queries into vectors.
        name: The name of the index in the store.
        metric: "cosine", "l2" or "ip". A score is the distance by it, so lower is nearer.
        recall: Below 1, the index keeps a graph, and a search finds that share of the true hits.

    Raises:
        InputError: An argument is not acceptable.
        SchemaError: The index exists with another metric, or does not hold vectors.

    Example:
        >>> from langchain_core.embeddings import DeterministicFakeEmbedding
        >>> notes = HashstoreVectorStore("notes.hs", DeterministicFakeEmbedding(size=8))
        >>> notes.add_texts(["tea", "thé"], [{"lang": "en"}, {"lang": "fr"}], ids=["a", "b"])
        ['a', 'b']
        >>> notes.similarity_search("tea", k=1, filter={"lang": "fr"})
        [Document(id='b', metadata={'lang': 'fr'}, page_content='thé')]
        >>> notes.close()
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        embedding: Embeddings,
        *,
        name: str = "documents",
        metric: VectorMetric = "cosine",
        recall: float = 1.0,
    ) -> None:
        plumbing.checked_settings("vectors", metric=metric)
        self._embedding, self._name, self._metric = embedding, name, metric
        self._recall = checked_recall(recall)
        self._store = hashstore.open(path)
        self._index: VectorIndex | None = None
        try:
            self._existing()
        except BaseException:
            self._store.close()
            raise

    @property
    def embeddings(self) -> Embeddings:
        """What turns documents and queries into vectors."""
        return self._embedding

    def close(self) -> None:
        """Release the store's files. No write depends on this."""
        self._store.close()

    def _existing(self) -> VectorIndex | None:
        """Another process may make the index at any time."""
        if self._index is None and self._name in self._store:
            return self._opened(None)
        return self._index

    def _opened(self, dim: int | None) -> VectorIndex:
        graph = self._recall < 1 or None  # An exact store leaves another's graph as it is.
        self._index = self._store.vectors(self._name, dim, metric=self._metric, approximate=graph)
        return self._index

    # Writing.

    @classmethod
    def from_texts(
        cls,
        texts: list[str],
        embedding: Embeddings,
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Open a store and add texts to it. `kwargs`, with `path`, go to the constructor."""
        opened = cls(embedding=embedding, **kwargs)
        opened.add_texts(texts, metadatas, ids=ids)
        return opened

    def add_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Embed texts and store them in one commit. Returns their ids, which by default are new."""
        texts, keys, payloads = _rows(texts, metadatas, ids)
        if texts:
            self._add(self._embedding.embed_documents(texts), keys, payloads)
        return keys

    async def aadd_texts(
        self,
        texts: Iterable[str],
        metadatas: list[dict[str, Any]] | None = None,
        *,
        ids: list[str] | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """As `add_texts`, with the embedding's async call."""
        texts, keys, payloads = await asyncio.to_thread(_rows, texts, metadatas, ids)
        if texts:
            vectors = await self._embedding.aembed_documents(texts)
            await asyncio.to_thread(self._add, vectors, keys, payloads)
        return keys

    def _add(self, vectors: Sequence[Any], keys: list[str], payloads: list[Any]) -> None:
        if len(vectors) != len(keys):
            raise InputError(f"the embedding gave {len(vectors)} vectors for {len(keys)} texts")
        index = self._opened(len(vectors[0])) if self._index is None else self._index
        index.add_many(vectors, keys, payloads, replace=True)

    def delete(self, ids: list[str] | None = None, *, filter: Where | None = None) -> bool:
        """Remove the documents with some ids, or else those that match a filter."""
        if (ids is None) == (filter is None):
            raise InputError("delete takes either ids or filter; to delete all, drop the index")
        if (index := self._existing()) is not None:
            if filter is None:
                index.delete_many(ids or ())
            else:
                index.delete_where(filter)
        return True

    # Reading.

    def get_by_ids(self, ids: Sequence[str], /) -> list[Document]:
        """The documents with these ids, in order. Absent ones are left out."""
        index = self._existing()
        records = [] if index is None else index.get_many(ids)
        return [_document(record.key, record.payload) for record in records if record]

    def _hits(
        self,
        vector: Any,
        k: int,
        *,
        filter: Where | None = None,
        group_by: str | None = None,
        score_threshold: None = None,
    ) -> Hits | tuple[()]:
        """An unknown option is a `TypeError`: a misspelt filter must not be ignored."""
        if score_threshold is not None:
            raise InputError('score_threshold needs search_type="similarity_score_threshold"')
        if (index := self._existing()) is None:
            return ()
        options = {"recall": self._recall, "where": filter, "group_by": group_by}
        return index.search(vector, k, payloads=True, **options)  # type: ignore[arg-type]

    def _scored(self, vector: Any, k: int, **options: Any) -> list[tuple[Document, float]]:
        hits = self._hits(vector, k, **options)
        return [(_document(hit.key, hit.payload), hit.distance) for hit in hits]

    def similarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        """The `k` documents nearest to a text."""
        return self.similarity_search_by_vector(self._embedding.embed_query(query), k, **kwargs)

    async def asimilarity_search(self, query: str, k: int = 4, **kwargs: Any) -> list[Document]:
        """As `similarity_search`, with the embedding's async call."""
        vector = await self._embedding.aembed_query(query)
        return await self.asimilarity_search_by_vector(vector, k, **kwargs)

    def similarity_search_by_vector(
        self, embedding: list[float], k: int = 4, **kwargs: Any
    ) -> list[Document]:
        """The `k` documents nearest to a vector."""
        return [document for document, _ in self._scored(embedding, k, **kwargs)]

    def similarity_search_with_score(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """The `k` documents nearest to a text, each with its distance."""
        return self._scored(self._embedding.embed_query(query), k, **kwargs)

    async def asimilarity_search_with_score(
        self, query: str, k: int = 4, **kwargs: Any
    ) -> list[tuple[Document, float]]:
        """As `similarity_search_with_score`, with the embedding's async call."""
        vector = await self._embedding.aembed_query(query)
        return await asyncio.to_thread(self._scored, vector, k, **kwargs)

    def _select_relevance_score_fn(self) -> Callable[[float], float]:
        """LangChain wants a relevance from 0 to 1. For "l2" and "ip" it assumes unit vectors."""
        unrelated = math.sqrt(2) if self._metric == "l2" else 1.0
        return lambda distance: min(max(1 - distance / unrelated, 0.0), 1.0)

    def max_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        """`k` of the `fetch_k` documents nearest to a text, chosen to differ from one another."""
        vector = self._embedding.embed_query(query)
        return self.max_marginal_relevance_search_by_vector(
            vector, k, fetch_k, lambda_mult, **kwargs
        )

    async def amax_marginal_relevance_search(
        self, query: str, k: int = 4, fetch_k: int = 20, lambda_mult: float = 0.5, **kwargs: Any
    ) -> list[Document]:
        """As `max_marginal_relevance_search`, with the embedding's async call."""
        vector = await self._embedding.aembed_query(query)
        return await self.amax_marginal_relevance_search_by_vector(
            vector, k, fetch_k, lambda_mult, **kwargs
        )

    def max_marginal_relevance_search_by_vector(
        self,
        embedding: list[float],
        k: int = 4,
        fetch_k: int = 20,
        lambda_mult: float = 0.5,
        **kwargs: Any,
    ) -> list[Document]:
        """As `max_marginal_relevance_search`, for a vector."""
        hits = self._hits(embedding, max(k, fetch_k), **kwargs)
        if self._index is None or not hits:
            return []
        # The payloads are those that passed the filter. Only the vectors are read again.
        records = self._index.get_many([hit.key for hit in hits])
        kept = [(hit, record.item) for hit, record in zip(hits, records, strict=True) if record]
        vectors: Any = [vector.astype(np.float32) for _, vector in kept]
        chosen = maximal_marginal_relevance(np.asarray(embedding), vectors, lambda_mult, k)
        return [_document(kept[place][0].key, kept[place][0].payload) for place in chosen]


def _rows(
    texts: Iterable[str], metadatas: Sequence[Any] | None, ids: Sequence[Any] | None
) -> tuple[list[str], list[str], list[Any]]:
    """The texts, keys and payloads of some documents."""
    if isinstance(texts, str):
        raise InputError("texts must be a collection, not a bare str; put a single one in a list")
    texts = list(texts)
    metadatas, ids = metadatas or [{}] * len(texts), ids or [None] * len(texts)
    for name, given in (("metadatas", metadatas), ("ids", ids)):
        if len(given) != len(texts):
            raise InputError(f"there are {len(given)} {name} for {len(texts)} texts; give one each")
    payloads = []
    for position, (text, metadata) in enumerate(zip(texts, metadatas, strict=True)):
        if metadata and _TEXT in metadata:
            raise InputError(
                f"the metadata of document {position} has an entry {_TEXT!r}, "
                "which is where its text is stored; rename the entry"
            )
        payloads.append({**(metadata or {}), _TEXT: text})
    return texts, [str(uuid.uuid4() if key in (None, "") else key) for key in ids], payloads


def _document(key: int | str, payload: Any) -> Document:
    if not isinstance(payload, dict) or _TEXT not in payload:
        raise InputError(f"item {key!r} is not a document: its payload has no field {_TEXT!r}")
    text = payload.pop(_TEXT)
    return Document(id=str(key), page_content=text, metadata=payload)
