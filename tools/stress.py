"""Kills writers, runs writers beside readers, races threads, and interrupts calls with others.

Every answer is compared with a plain model. Prints its figures, and exits with status 1 at the
first disagreement.

    python tools/stress.py [--kills 2000] [--seconds 300] [--races 1000] [--interruptions 500]
                           [--seed 0] [--directory PATH] [--spawn]
"""

from __future__ import annotations

import argparse
import collections
import itertools
import multiprocessing
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import hashstore
from hashstore.engine.kind import Kind
from hashstore.engine.upkeep import due

WRITERS, READERS = 2, 6
KEY_SPACE = 12_000
# Under load, each commit of a writer replaces the next of its groups of keys.
GROUPS, GROUP_KEYS = 32, 200
FIXED_CODES = 50_000
RADIUS = 7
KILLED = (-9, -15)  # How `multiprocessing` reports its own kill, on POSIX and on Windows.

Model = dict[int, tuple[int, Any]]


def require(condition: object, fault: str) -> None:
    if not condition:
        raise SystemExit(f"FAILED: {fault}")


def random_codes(count: int, *seed: int) -> np.ndarray:
    return np.random.default_rng(seed).integers(0, 1 << 64, count, dtype=np.uint64)


def contents(index: hashstore.CodeIndex) -> list[tuple[Any, tuple[int, Any]]]:
    return [(key, (int.from_bytes(code, "big"), payload)) for key, code, payload in index.records()]


def require_sound(store: hashstore.Store) -> None:
    for name in store.names():
        report = store[name].check()
        require(report.ok, str(report))
    leftovers = [
        *store.path.rglob(".scrap-*"),
        *list(store.path.glob("indexes/*/generation-*"))[1:],
    ]
    require(not leftovers, f"left over: {leftovers}")


class Write:
    """Write `number` of an endless sequence, the same in the writer and in its judge."""

    def __init__(self, seed: int, number: int) -> None:
        rng = random.Random(f"{seed} {number}")
        kinds = {"add": 5, "large add": 2, "delete": 3, "transaction": 3, "compact": 0.3}
        # Single calls are quick, so it takes many for a share of the kills to land in them.
        kinds |= {"single add": 60, "single delete": 25}
        self.kind = rng.choices(list(kinds), list(kinds.values()))[0]
        sizes = {"add": rng.randint(1, 50), "large add": 4500, "transaction": 20, "single add": 1}
        added, deleted = sizes.get(self.kind, 0), int(self.kind == "single delete")
        if self.kind in ("delete", "transaction"):
            deleted = rng.randint(1, 2000)
        self._keys = rng.sample(range(KEY_SPACE), added)
        self._codes = random_codes(added, seed, number).tolist()
        self._payloads = [number if key % 3 else None for key in self._keys]
        self._doomed = rng.sample(range(KEY_SPACE), deleted)

    def make(self, index: hashstore.CodeIndex) -> None:
        if self.kind == "compact":
            index.compact()
        elif self.kind == "transaction":
            with index.transaction():
                index.add_many(self._codes, self._keys, self._payloads, replace=True)
                index.delete_many(self._doomed)
        elif self.kind == "single add":
            index.add(self._codes[0], self._keys[0], self._payloads[0], replace=True)
        elif self.kind == "single delete":
            index.delete(self._doomed[0])
        elif self.kind == "delete":
            index.delete_many(self._doomed)
        else:
            index.add_many(self._codes, self._keys, self._payloads, replace=True)

    def apply(self, model: Model) -> None:
        for key, code, payload in zip(self._keys, self._codes, self._payloads, strict=True):
            model.pop(key, None)
            model[key] = (code, payload)
        for key in self._doomed:
            model.pop(key, None)


def write_for_ever(path: Path, seed: int, done: Any, ready: Any) -> None:
    # So that this small index has the upkeep of a large one, much of it in the background.
    due.LEAST_DEAD_BYTES, due.QUICK_BYTES = 1 << 16, 0
    Kind.quick_rows = lambda *_: 0
    index = hashstore.open(path).codes("killed")
    ready.send(None)
    while True:
        Write(seed, done.value).make(index)
        done.value += 1


def kill_a_writer(path: Path, seed: int, done: Any, rng: random.Random) -> None:
    """It waits for some writes first, so that on a slow system not only first writes are killed."""
    awaited = done.value + rng.choice([0, 0, 1, 3, 10, 30])
    started, ready = multiprocessing.Pipe(duplex=False)
    arguments = (path, seed, done, ready)
    writer = multiprocessing.Process(target=write_for_ever, args=arguments, daemon=True)
    writer.start()
    ready.close()
    started.recv()
    while done.value < awaited and writer.is_alive():
        time.sleep(0.001)
    time.sleep(rng.uniform(0, 0.06))
    writer.kill()
    writer.join()
    require(writer.exitcode in KILLED, f"a writer ended with status {writer.exitcode}")


def run_kills(path: Path, kills: int, seed: int) -> dict[str, Any]:
    rng, done = random.Random(seed), multiprocessing.RawValue("q", 0)
    model: Model = {}
    interrupted: collections.Counter[str] = collections.Counter()
    whole = 0
    with hashstore.open(path) as store:
        store.codes("killed", 64)
    for kill in range(kills):
        first = done.value
        # LMDB recovers in one way if another process has it open, and in another if none has.
        with hashstore.open(path, readonly=True) as bystander:
            held = bystander["killed"] if kill % 2 else None
            kill_a_writer(path, seed, done, rng)
            for number in range(first, done.value):
                Write(seed, number).apply(model)
            last = Write(seed, done.value)
            interrupted[last.kind] += 1
            if last.kind != "compact" and len(list(path.glob("indexes/*/generation-*"))) > 1:
                interrupted["automatic compaction, beside one of the others"] += 1
            with hashstore.open(path) as store:
                index = store.codes("killed")
                with index.transaction():  # Any commit that the kill had hidden now shows.
                    found = contents(index)
                if found != list(model.items()):
                    last.apply(model)
                    whole += 1
                done.value += 1
                require(found == list(model.items()), f"kill {kill} lost or tore a write")
                require(held is None or len(held) == len(model), "an open handle fell behind")
                query = rng.getrandbits(64)
                distances = [(key, (code ^ query).bit_count()) for key, (code, _) in found]
                hits = [(hit.key, hit.distance) for hit in index.search(query, 5, method="mih")]
                require(hits == sorted(distances, key=lambda hit: hit[1])[:5], "a wrong answer")
        with hashstore.open(path) as store:  # On Windows, old files go once nobody holds them.
            require_sound(store)
    return {
        "kills": kills,
        "acknowledged writes, all kept": done.value - kills,
        **{f"kills during {kind}": count for kind, count in sorted(interrupted.items())},
        "unacknowledged writes found whole": whole,
    }


def group_keys(writer: int, version: int) -> list[int]:
    first = FIXED_CODES + (writer * GROUPS + version % GROUPS) * GROUP_KEYS
    return list(range(first, first + GROUP_KEYS))


class Load:
    """The state that the processes of the second part share, and one step of each role."""

    def __init__(self, path: Path, seed: int) -> None:
        self.seed = seed
        self.fixed = random_codes(FIXED_CODES, seed)
        self.versions = multiprocessing.RawArray("q", [-1] * WRITERS)
        self.store = hashstore.open(path, timeout=300)
        self.index = self.store.codes("loaded", 64)
        self.index.add_many(self.fixed)
        for writer, _ in itertools.product(range(WRITERS), range(GROUPS)):
            self.write(writer)
        self.read(0)

    def codes(self, writer: int, version: int) -> np.ndarray:
        return random_codes(GROUP_KEYS, self.seed, writer + 1, version)

    def write(self, writer: int) -> None:
        version = self.versions[writer] + 1
        keys = group_keys(writer, version)
        with self.index.transaction():
            self.index.delete_many(keys)
            self.index.add_many(self.codes(writer, version), keys, [version] * GROUP_KEYS)
        self.versions[writer] = version

    def read(self, _: int) -> None:
        writer = random.randrange(WRITERS)
        # The group that was written last, or the one that is being written now.
        known = self.versions[writer] - random.choice([0, GROUPS - 1])
        query = self.fixed[random.randrange(FIXED_CODES)] ^ np.uint64(
            0b10101 << random.randrange(59)
        )
        keys = group_keys(writer, known)
        hits = self.index.search(query, radius=64, among=keys, payloads=True)
        versions = {hit.payload for hit in hits}
        require(len(hits) == GROUP_KEYS and len(versions) == 1, "a reader saw part of a commit")
        require(min(versions) >= known, "a reader missed a commit")
        distances = np.bitwise_count(self.codes(writer, min(versions)) ^ query)
        require((distances[hits.keys - keys[0]] == hits.distances).all(), "a wrong distance")

        near = self.index.search(query, radius=RADIUS, method="mih").keys
        expected = np.flatnonzero(np.bitwise_count(self.fixed ^ query) <= RADIUS)
        require(sorted(near[near < FIXED_CODES]) == expected.tolist(), "a wrong answer")

    def compact(self, _: int) -> None:
        self.index.compact()

    def require_final_state(self) -> None:
        expected: Model = {key: (code, None) for key, code in enumerate(self.fixed.tolist())}
        for writer, last in enumerate(self.versions):
            for version in range(last - GROUPS + 1, last + 1):
                codes = self.codes(writer, version).tolist()
                for key, code in zip(group_keys(writer, version), codes, strict=True):
                    expected[key] = (code, version)
        require(dict(contents(self.index)) == expected, "the index differs from what was written")


def repeat(
    step: Callable[[int], None], number: int, seconds: float, pause: float, out: Any
) -> None:
    """Step at least once, and leave the count and the slowest time in `out`."""
    until = time.monotonic() + seconds
    while not out[0] or time.monotonic() < until:
        began = time.monotonic()
        step(number)
        out[:] = out[0] + 1, max(out[1], time.monotonic() - began)
        time.sleep(random.uniform(0, pause))


def run_load(path: Path, seconds: float, seed: int) -> dict[str, Any]:
    load = Load(path, seed)
    roles = {
        "commits": (load.write, WRITERS, 0.0),
        "verified reads": (load.read, READERS, 0.001),
        "compactions": (load.compact, 1, min(seconds / 10, 4.0)),
    }
    workers = []
    for role, (step, count, pause) in roles.items():
        for number in range(count):
            out = multiprocessing.RawArray("d", 2)
            arguments = (step, number, seconds, pause, out)
            workers.append(
                (role, out, multiprocessing.Process(target=repeat, args=arguments, daemon=True))
            )
            workers[-1][2].start()
    for role, _, process in workers:
        process.join()
        require(process.exitcode == 0, f"a process making {role} ended with {process.exitcode}")
    load.require_final_state()
    load.store.close()
    with hashstore.open(path) as store:
        require_sound(store)

    figures: dict[str, Any] = {
        f"seconds of {WRITERS} writers, {READERS} readers, 1 compactor": seconds
    }
    for role in roles:
        counts, slowest = zip(*(out[:] for name, out, _ in workers if name == role), strict=True)
        figures[role] = f"{sum(counts):,.0f} (slowest {max(slowest) * 1000:,.0f} ms)"
    return figures


def run_hazard(*arguments: object) -> None:
    """In a new process, since the C library reads this setting only when one starts."""
    command = [sys.executable, Path(__file__).with_name("hazards.py"), *map(str, arguments)]
    status = subprocess.call(command, env=os.environ | {"MALLOC_PERTURB_": "165"})
    require(not status, f"the {arguments[0]} ended with status {status}")


def load_kernels(path: Path) -> None:
    """Once, here, so that no forked writer spends its short life compiling."""
    with hashstore.open(path) as store:
        index = store.codes("warm", 64)
        for number in range(200):
            Write(0, number).make(index)
        index.search(0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--kills", type=int, default=2000, help="writers to kill (2000)")
    parser.add_argument("--seconds", type=float, default=300, help="time under load (300)")
    parser.add_argument("--races", type=int, default=1000, help="rounds of racing threads (1000)")
    parser.add_argument("--interruptions", type=int, default=500, help="rounds of those (500)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--directory", help="where the stores go (a temporary directory)")
    parser.add_argument("--spawn", action="store_true", help="start processes without fork")
    options = parser.parse_args()
    can_fork = "fork" in multiprocessing.get_all_start_methods()
    multiprocessing.set_start_method("fork" if can_fork and not options.spawn else "spawn")
    if (
        min(options.kills, options.races, options.interruptions, options.seed) < 0
        or not options.seconds >= 0
    ):
        parser.error("the amounts and the seed must be at least 0")
    if options.directory and not os.path.isdir(options.directory):
        parser.error(f"{options.directory} is not a directory")

    with tempfile.TemporaryDirectory(dir=options.directory) as directory:
        load_kernels(Path(directory, "warm"))
        print("| Figure | Value |\n|---|---|", flush=True)
        for run, amount in ((run_kills, options.kills), (run_load, options.seconds)):
            if amount:
                for name, value in run(Path(directory, run.__name__), amount, options.seed).items():
                    print(f"| {name} | {value} |", flush=True)
        for hazard in ("races", "interruptions"):
            if rounds := getattr(options, hazard):
                run_hazard(hazard, rounds, options.seed, directory)
        print("| disagreements with the model | 0 |")


if __name__ == "__main__":
    main()
