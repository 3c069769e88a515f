"""`help()` is the reference: every public call is documented, and its example runs."""

import doctest
import inspect
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import hashstore
from hashstore.engine.joins.pair_stream import PairStream


def public_objects():
    found = {"PairStream": PairStream}
    for module in (hashstore, hashstore.encode):
        found |= {name: getattr(module, name) for name in module.__all__}
    found = {
        name: value
        for name, value in found.items()
        if inspect.isfunction(value)
        or (inspect.isclass(value) and not issubclass(value, Exception))
    }
    for kind in [value for value in found.values() if inspect.isclass(value)]:
        for name, member in inspect.getmembers(kind, inspect.isfunction):
            if name[0] != "_" and member.__module__.startswith("hashstore."):
                found[member.__qualname__] = member
    return found


PUBLIC = public_objects()


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_explains_itself_with_an_example_that_runs(
    name, store, tmp_path, monkeypatch
):
    documented = PUBLIC[name]
    text = inspect.getdoc(documented)
    if inspect.isfunction(documented):
        signature = inspect.signature(documented)
        assert [
            one for one in signature.parameters if one != "self" and f"{one}:" not in text
        ] == []
        assert (
            signature.return_annotation in (None, "None") or "Returns:" in text or "Yields:" in text
        )
    for module in ("pandas", "pyarrow"):
        if module in text.lower():
            pytest.importorskip(module)
    monkeypatch.chdir(tmp_path)
    names = {"store": store, "hashstore": hashstore, "np": np}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)

    failed, attempted = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)

    assert attempted and not failed


def test_every_error_and_property_says_what_it_is():
    exported = [getattr(hashstore, name) for name in hashstore.__all__]
    classes = list(filter(inspect.isclass, exported))
    members = [pair for kind in classes for pair in inspect.getmembers(kind) if pair[0][0] != "_"]
    properties = [(name, member) for name, member in members if isinstance(member, property)]
    assert [kind for kind in classes if not kind.__doc__] == []
    assert properties and [name for name, member in properties if not member.__doc__] == []


PROGRAM = """
from datetime import date
from pathlib import Path

import numpy as np

import hashstore

where: hashstore.Where = {"taken": {"$gte": date(2024, 1, 1)}}
with hashstore.open(Path("library.hs")) as store:
    photos = store.codes("photos", bits=64, metric="hamming")
    key: int | str = photos.add("9e3cc1f0f0c3e7c0", key=Path("a.jpg"), payload={"year": 2019})
    photos.add_many(np.zeros((3, 8), np.uint8), keys=["b", "c", "d"])
    for hit in photos.search(b"12345678", radius=4, where=where, method="mih"):
        print(hit.key, hit.distance + 1)
    added, matches = photos.add_distinct([1, 2], 4, ["e", "f"], return_matches=True)
    print(added.sum(), [match.key for match in matches if match], hashstore.__version__)

    vectors = store.vectors("vectors", 3, metric="ip", dtype=np.float16)
    vectors.add([0.5, 1.0, 2])
    print(vectors.search(np.ones(3), k=1).keys, vectors.pairs(-0.5).to_pandas())

    anything: hashstore.Index = store["photos"]
    print(anything.tune(radius=4).message, store["photos"].groups(4)[0][0])

    store.vectors("other", 3, metric="dot")  # Wrong.
    store.vectors("other", 3, dtype="float64")  # Wrong.
    store.codes("other", 8, metric="cosine")  # Wrong.
    photos.search(1, method="quick")  # Wrong.
    photos.add(0.5)  # Wrong.
    vectors.add("text")  # Wrong.
    photos.count("year > 5")  # Wrong.
    store["photos"].groups(4).upper()  # Wrong.
"""


def test_a_users_program_passes_mypy_and_its_mistakes_do_not(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "program.py").write_text(PROGRAM)
    command = [sys.executable, "-m", "mypy", "--strict", "--follow-imports=silent", "program.py"]
    environment = os.environ | {"MYPYPATH": str(Path(hashstore.__file__).parents[1])}

    printed = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)

    lines = {int(line.split(":")[1]) for line in printed.stdout.splitlines() if "error:" in line}
    wrong = {number for number, line in enumerate(PROGRAM.split("\n"), 1) if "# Wrong." in line}
    assert lines == wrong, printed.stdout
