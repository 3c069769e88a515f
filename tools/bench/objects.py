"""Distance-based hashing against brute force, the paper's forms and a VP-tree.

    python tools/bench/objects.py --pendigits FOLDER [--plot docs/img/objects-recall.png]

FOLDER holds `pendigits-train` and `pendigits-test`, the original UNIPEN files of UCI data set 81.
Every query asks for the nearest object, a tie counts as found, and calls include those to pivots.
"""

from __future__ import annotations

import argparse
import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import objects_data
from objects_data import Workload
from objects_peers import Curve, PaperHashing, VPTree
from rapidfuzz import process
from rapidfuzz.distance import Levenshtein

import hashstore

_CURVE_RECALLS = (0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97)
_SCANS_TIMED = 200


class Counted:
    """A batched distance that counts its pairs, so that no figure rests on the index's word."""

    def __init__(self, distance: Callable[[Any, list[Any]], np.ndarray]) -> None:
        self._distance = distance
        self.calls = 0

    def __call__(self, query: Any, stored: list[Any]) -> np.ndarray:
        self.calls += len(stored)
        return self._distance(query, stored)


class Run(NamedTuple):
    recall: float
    calls: float
    seconds: float


def search_all(path: Path, workload: Workload, nearest: np.ndarray, recall: float) -> Run:
    """One query at a time, on a store just opened."""
    counted = Counted(workload.distance)
    with hashstore.open(path, readonly=True) as store:
        index = store.objects("items", counted, batched=True)
        index.search(workload.samples[0], 1, recall=recall)  # Loads the kernels.
        counted.calls, began = 0, time.thread_time()
        found = [index.search(query, 1, recall=recall).distances[0] for query in workload.queries]
        seconds = time.thread_time() - began
    share = np.mean(np.array(found, np.float32) <= nearest)
    return Run(share, counted.calls / len(found), seconds / len(found))


def tune(path: Path, workload: Workload, recall: float, **options: Any) -> hashstore.TuneReport:
    with hashstore.open(path) as store:
        index = store.objects("items", workload.distance, batched=True)
        if not len(index):
            index.add_many(workload.items)
        return index.tune(recall=recall, k=1, **options)


def calls_at(curve: Curve, recall: float) -> float:
    """The fewest calls for a recall, between any two measured points, with hindsight."""
    return min(
        (
            calls if low >= recall else calls * (more / calls) ** ((recall - low) / (high - low))
            for low, calls in curve
            for high, more in curve
            if high >= recall
        ),
        default=math.nan,
    )


def compare(workload: Workload, whole_curve: bool) -> tuple[dict[str, Curve], Run]:
    samples, table = (
        np.array([workload.distance(query, workload.items) for query in queries], np.float32)
        for queries in (workload.samples, workload.queries)
    )
    nearest, asked = table.min(axis=1), workload.recall
    curves: dict[str, Curve] = {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "store"
        began = time.thread_time()
        report = tune(path, workload, asked, queries=workload.samples)
        tuning_seconds = time.thread_time() - began
        ours = search_all(path, workload, nearest, asked)
        runs = {"hashstore": ours}
        tune(path, workload, asked)
        runs["hashstore, tuned without sample queries"] = search_all(path, workload, nearest, asked)
        if whole_curve:
            tune(path, workload, _CURVE_RECALLS[-1], queries=workload.samples)
            curves["hashstore"] = [
                search_all(path, workload, nearest, recall)[:2] for recall in _CURVE_RECALLS
            ]
    paper = PaperHashing(workload, samples, report.parameters["pivots"])
    peers = {
        "Paper, hierarchical": paper.curve(table, levels=5),
        "Paper, plain": paper.curve(table, levels=1),
        "VP-tree": VPTree(workload).curve(table),
    }

    print(f"\n### {workload.title}\n")
    print(
        f"{len(workload.items):,} stored, {len(table):,} queries, recall={asked} asked. Adding and "
        f"tuning on {report.parameters['sample_queries']} other queries took "
        f"{tuning_seconds:.0f} s and {report.parameters['tuning_calls']:,} calls, with "
        f"{report.parameters['pivots']} pivots, and left {report.bytes_after / 1e6:.0f} MB. "
        "Peers are set, with hindsight, to the recall that hashstore reached.\n"
    )
    print("| Method | Recall | Calls a query |\n|---|---:|---:|")
    for name, run in runs.items():
        print(f"| {name} | {run.recall:.3f} | {run.calls:,.0f} |")
    for name, curve in peers.items():
        reached = min(ours.recall, max(curve)[0])
        print(f"| {name} | {reached:.3f} | {calls_at(curve, reached):,.0f} |")
    print(f"| Brute force | 1.000 | {len(workload.items):,} |", flush=True)
    return curves | peers, ours


def compare_times(workload: Workload, ours: Run) -> None:
    scans = {
        "extractOne": lambda query: process.extractOne(
            query, workload.items, scorer=Levenshtein.distance
        ),
        "cdist": lambda query: workload.distance(query, workload.items).argmin(),
    }
    print("\n| Method | µs a query | Times hashstore's |\n|---|---:|---:|")
    print(f"| hashstore, batched rapidfuzz | {ours.seconds * 1e6:,.0f} | 1.0 |")
    for name, scan in scans.items():
        began = time.thread_time()
        for query in workload.queries[:_SCANS_TIMED]:
            scan(query)
        seconds = (time.thread_time() - began) / _SCANS_TIMED
        print(f"| rapidfuzz `{name}` | {seconds * 1e6:,.0f} | {seconds / ours.seconds:.1f} |")


def plot(results: list[tuple[Workload, dict[str, Curve]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5 * len(results), 3.8), layout="constrained")
    for number, (workload, curves) in enumerate(results, start=1):
        axes = figure.add_subplot(1, len(results), number)
        for (name, curve), marker in zip(curves.items(), "os^D", strict=True):
            recalls, calls = zip(*sorted(curve, key=lambda point: point[1]), strict=True)
            axes.plot(calls, recalls, marker=marker, markersize=4, label=name)
        axes.plot(len(workload.items), 1, "k*", markersize=9, label="Brute force")
        axes.set(
            title=f"{workload.title} ({len(workload.items):,} stored)",
            xlabel="distance calls a query",
            ylabel="recall of the nearest",
            xscale="log",
            ylim=(0.5, 1.02),
        )
        axes.grid(alpha=0.3)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--pendigits", type=Path, metavar="FOLDER", help="left out if not given")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="draw recall against calls")
    arguments = parser.parse_args()

    words = objects_data.words()
    digits = [objects_data.pen_digits(arguments.pendigits)] if arguments.pendigits else []
    results = []
    for workload in [*digits, words]:
        curves, ours = compare(workload, whole_curve=arguments.plot is not None)
        results.append((workload, curves))
        if workload is words:
            compare_times(words, ours)
    if arguments.plot:
        plot(results, arguments.plot)


if __name__ == "__main__":
    main()
