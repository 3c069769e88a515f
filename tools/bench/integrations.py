"""The integrations on MiniLM embeddings, beside scikit-learn, pynndescent and Chroma.

Every side may use all cores, and has run once on a small sample before it is timed.
"""

from __future__ import annotations

import argparse
import tempfile
from pathlib import Path

import data_sets
import numpy as np
from common import directory_bytes, figure, note, print_machine, print_table, seconds

K, SAMPLE = 10, 500


def true_nearest(items: np.ndarray, queries: np.ndarray, k: int, among=True) -> np.ndarray:
    """The cosine of each query's kth nearest. The vectors have unit length."""
    cosines = np.where(among, queries @ items.T, -1)
    return np.partition(cosines, -k, axis=1)[:, -k]


def recall(items: np.ndarray, queries: np.ndarray, found, k: int, among=True) -> float:
    """A hit counts if it is as near as the true kth, so that ties cost nothing."""
    least = true_nearest(items, queries, k, among) - 1e-5
    rows = zip(found, queries, least, strict=True)
    return float(np.mean([min((items[own] @ q >= floor).sum(), k) / k for own, q, floor in rows]))


def transformers(items: np.ndarray, sides: dict, count: int | None) -> None:
    """Fit all the items, and transform `count` of them; or without one, `fit_transform`."""
    table = []
    for name, make in sides.items():
        make().fit_transform(items[:5000])
        transformer, graphs = make(), []
        if count is None:
            taken = seconds(lambda: graphs.append(transformer.fit_transform(items)))
        else:
            taken = seconds(lambda: graphs.append(transformer.fit(items).transform(items[:count])))
        rows = np.linspace(0, graphs[0].shape[0] - 1, SAMPLE).astype(int)
        found = np.split(graphs[0].indices, graphs[0].indptr[1:-1])
        share = recall(items, items[rows], [found[row] for row in rows], K + 1)
        table.append((name, figure(taken), f"{share:.3f}"))
        note(" | ".join(table[-1]))
    work = "fit_transform" if count is None else f"fit, and transform {count:,} of them"
    print(f"\n{len(items):,} embeddings, n_neighbors={K}: {work}")
    print_table(["Transformer", "Seconds", "Recall"], table)


def exact(items: np.ndarray, count: int) -> None:
    from sklearn.neighbors import KNeighborsTransformer

    from hashstore.integrations.sklearn import NeighborsTransformer

    print_machine("scikit-learn")
    sides = {
        "hashstore": lambda: NeighborsTransformer(K, n_jobs=-1),
        "scikit-learn": lambda: KNeighborsTransformer(n_neighbors=K, n_jobs=-1),
    }
    transformers(items, sides, count if count < len(items) else None)


def approximate(items: np.ndarray) -> None:
    from pynndescent import PyNNDescentTransformer

    from hashstore.integrations.sklearn import NeighborsTransformer

    print_machine("pynndescent")
    sides = {
        "hashstore, recall=0.9": lambda: NeighborsTransformer(K, recall=0.9, n_jobs=-1),
        "pynndescent": lambda: PyNNDescentTransformer(K, n_jobs=-1, random_state=0),
    }
    transformers(items, sides, None)


def langchain(items: np.ndarray, queries: np.ndarray, folder: Path) -> None:
    from chromadb.config import Settings
    from langchain_chroma import Chroma
    from langchain_core.embeddings import Embeddings

    from hashstore.integrations.langchain import HashstoreVectorStore

    class Ready(Embeddings):
        """A text starts with the number of its vector. Models give lists of floats."""

        def embed_documents(self, texts: list[str]) -> list[list[float]]:
            return items[[int(text.partition(" ")[0]) for text in texts]].tolist()

        def embed_query(self, text: str) -> list[float]:
            return queries[int(text)].tolist()

    def chroma(path: Path) -> Chroma:
        settings = Settings(anonymized_telemetry=False, is_persistent=True)
        options = {"client_settings": settings, "collection_metadata": {"hnsw:space": "cosine"}}
        return Chroma("documents", Ready(), str(path), **options)

    print_machine("langchain-core", "chromadb")
    ids = list(map(str, range(len(items))))
    texts = [f"{number} {'word ' * 60}" for number in ids]
    tenants = np.random.default_rng(0).integers(10, size=len(items))
    metadatas = [{"tenant": f"tenant-{tenant}"} for tenant in tenants]

    def add(store, count: int) -> None:
        for start in range(0, count, 5000):  # Chroma refuses much larger batches.
            part = slice(start, start + 5000)
            store.add_texts(texts[part], metadatas[part], ids=ids[part])

    sides = {
        "hashstore": lambda path: HashstoreVectorStore(path, Ready()),
        "hashstore, recall=0.95": lambda path: HashstoreVectorStore(path, Ready(), recall=0.95),
        "Chroma": chroma,
    }
    table = []

    def measure(name: str, store, taken: float, path: Path) -> None:
        row = [name, figure(taken)]
        for where, among in ((None, True), ({"tenant": "tenant-3"}, tenants == 3)):
            found = []

            def search(number: int) -> None:
                found.append(store.similarity_search(str(number), K, filter=where))

            times = [seconds(lambda: search(number)) for number in range(len(queries))]
            rows = [[int(document.id) for document in own] for own in found]
            row += [figure(np.median(times) * 1e3), f"{recall(items, queries, rows, K, among):.3f}"]
        table.append([*row, figure(directory_bytes(path) / 1e6)])
        note(" | ".join(table[-1]))

    for name, make in sides.items():
        add(make(folder / f"warm {name}"), 1)
        store = make(path := folder / name)
        taken = seconds(lambda: add(store, len(items)))
        measure(name, store, taken, path)
        if name != "Chroma":  # Closing waits for the upkeep that the adds have made due.
            taken += seconds(store.close)
            measure(f"{name}, opened again", make(path), taken, path)
    print(f"\n{len(items):,} ready embeddings, added 5,000 at a time; k={K}")
    searches = ["Search, ms", "Recall", "Filtered to 10%, ms", "Recall"]
    print_table(["Store", "Add, seconds", *searches, "MB"], table)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["exact", "approximate", "langchain"])
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--queries", type=int, default=100_000, help="the rows that exact asks for")
    options = parser.parse_args()
    data = data_sets.minilm_vectors()
    items, queries = (
        own / np.linalg.norm(own, axis=1, keepdims=True)
        for own in (data.items[: options.rows], data.queries[:100])
    )
    if options.part == "exact":
        exact(items, options.queries)
    elif options.part == "approximate":
        approximate(items)
    else:
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            langchain(items, queries, Path(folder))


if __name__ == "__main__":
    main()
