"""The libraries that vector search is compared with, each behind the same few calls.

Slow builds are cached beside the data, with the time that they took.
"""

from __future__ import annotations

import json
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import faiss
import numpy as np
from common import note, processor_seconds, seconds
from data_sets import CACHE

K = 10


class Peer(NamedTuple):
    """`search(queries, setting)` gives the rows of each query's K nearest. `knob` names the
    setting, which is at most `most`.
    """

    name: str
    knob: str
    most: int
    build_seconds: float
    search: Callable[[np.ndarray, int], np.ndarray]


class Builder(NamedTuple):
    """Builds peers over `items`, on one thread. Cosine items are of length 1."""

    data_name: str
    items: np.ndarray
    metric: str
    rebuilds: bool

    def faiss_flat(self) -> faiss.Index:
        index = faiss.IndexFlat(self.items.shape[1], self._faiss_metric)
        index.add(self.items)
        return index

    def faiss_hnsw(self) -> Peer:
        def build(path: Path) -> float:
            index = faiss.IndexHNSWFlat(self.items.shape[1], 32, self._faiss_metric)
            taken = processor_seconds(lambda: index.add(self.items))
            faiss.write_index(index, str(path))
            return taken

        path, taken = self._cached("faiss-cpu", "hnsw32", build)
        index = faiss.read_index(str(path))

        def search(queries: np.ndarray, setting: int) -> np.ndarray:
            index.hnsw.efSearch = setting
            return index.search(queries, K)[1]

        return Peer("faiss HNSW32", "efSearch", 4096, taken, search)

    def rabitq_ivf(self, cells: int, bits: int) -> Peer:
        from rabitqlib import IvfIndex

        def make() -> Any:
            return IvfIndex(self.items.shape[1], cells, nbits=bits, metric=self.metric, seed=0)

        index, taken = self._rabitq(IvfIndex, f"ivf{cells}-{bits}", make)
        name = f"rabitqlib IvfIndex, {cells} cells, nbits={bits}"
        return Peer(name, "nprobe", cells, taken, lambda some, n: index.search(some, K, n)[0])

    def rabitq_graph(self) -> Peer:
        from rabitqlib import SymqgIndex

        def make() -> Any:
            return SymqgIndex(self.items.shape[1], metric=self.metric, seed=0)

        index, taken = self._rabitq(SymqgIndex, "symqg", make)
        name = "rabitqlib SymqgIndex"
        return Peer(name, "ef_search", 4096, taken, lambda some, n: index.search(some, K, n)[0])

    def lancedb(self) -> Peer:
        """It has no way to keep to one thread, and answers one query with each call."""
        import lancedb
        import pyarrow as pa

        cells = round(len(self.items) ** 0.5)

        def build(path: Path) -> float:
            vectors = pa.FixedSizeListArray.from_arrays(self.items.ravel(), self.items.shape[1])
            rows = pa.table({"row": np.arange(len(self.items)), "vector": vectors})
            table = lancedb.connect(path).create_table("items", rows, mode="overwrite")
            return seconds(
                lambda: table.create_index(self.metric, num_partitions=cells, index_type="IVF_RQ")
            )

        path, taken = self._cached("lancedb", "ivf-rq", build)
        table = lancedb.connect(path).open_table("items")

        def search(queries: np.ndarray, setting: int) -> np.ndarray:
            found = np.full((len(queries), K), -1)
            for query, own in zip(queries, found, strict=True):
                asked = table.search(query).distance_type(self.metric).nprobes(setting)
                asked = asked.refine_factor(10).select(["row", "_distance"]).limit(K)
                rows = asked.to_arrow()["row"].to_numpy()
                own[: len(rows)] = rows
            return found

        return Peer("LanceDB IVF_RQ, refine_factor=10", "nprobes", cells, taken, search)

    @property
    def _faiss_metric(self) -> int:
        return faiss.METRIC_L2 if self.metric == "l2" else faiss.METRIC_INNER_PRODUCT

    def _rabitq(self, kind: Any, label: str, make: Callable[[], Any]) -> tuple[Any, float]:
        def build(path: Path) -> float:
            index = make()
            taken = processor_seconds(lambda: index.add(self.items, num_threads=1))
            index.save(path)
            return taken

        path, taken = self._cached("rabitqlib", label, build)
        return kind.load(path), taken

    def _cached(
        self, package: str, label: str, build: Callable[[Path], float]
    ) -> tuple[Path, float]:
        """The file that `build` saves, and the seconds that it says the building took."""
        name = f"{self.data_name}-{len(self.items)}-{package}-{version(package)}-{label}"
        path, record = CACHE / "peers" / name, CACHE / "peers" / f"{name}.json"
        if self.rebuilds or not record.exists():
            note(f"building {name}")
            path.parent.mkdir(parents=True, exist_ok=True)
            record.write_text(json.dumps(build(path)))
        return path, json.loads(record.read_text())
