"""A small index of text keys is written without numba."""

import subprocess
import sys

SCRIPT = """
import random, sys, hashstore
generator, expected = random.Random(0), {}
with hashstore.open(sys.argv[1]) as store:
    index = store.codes("i", 16)
    for _ in range(30):
        keys = [f"key {generator.randrange(300)}" for _ in range(20)]
        codes = [generator.randbytes(2) for _ in keys]
        index.add_many(codes, keys, replace=True)
        expected.update(zip(keys, codes))
    try:
        index.add_many([1, 2], ["new", keys[0]])
    except hashstore.DuplicateKeyError:
        print("refused")
    print(sorted((key, item) for key, item, _ in index.records()) == sorted(expected.items()))
    print(len(index) == len(expected), "numba" in sys.modules, index.check().ok)
"""


def test_few_text_keys_are_added_and_replaced_without_numba(tmp_path):
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT, tmp_path], text=True)
    assert printed.split() == ["refused", "True", "True", "False", "True"]
