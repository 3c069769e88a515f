"""Importing vPDQ's files, and `search --match`."""

import gzip
import json
from pathlib import Path

import numpy as np
import pytest

import hashstore


def frames(seed, count=20):
    return [
        bytes(code).hex()
        for code in np.random.default_rng(seed).integers(0, 256, (count, 32), "u1")
    ]


def text_of(hashes, quality=100):
    return "".join(f"{at},{quality},{code},{at / 4:.3f}\n" for at, code in enumerate(hashes))


@pytest.fixture
def videos(cli):
    Path("v/2024").mkdir(parents=True)
    Path("v/007.txt").write_text(text_of(frames(1)))
    Path("v/2024/long.mp4.txt").write_text(text_of(frames(2) + frames(1) + frames(3, 40)))
    Path("v/LICENSE.txt").write_text("Some words.\n")
    return cli("add", "s", "i", "v")


def test_each_video_has_its_name_and_the_frames_that_vpdq_compares(cli, stored):
    a, b, c = frames(1, 3)
    lines = f"0,100,{a},0.000\n1,49,{b},0.5\n2,100,{a},1\n3,50,{c},1.5\n"
    Path("v").mkdir()
    Path("v/plain.txt").write_text(lines)
    Path("v/packed.txt.gz").write_bytes(gzip.compress(lines.encode()))
    saved = "frame,quality,hash,time\n" + lines.upper() + "\n"
    Path("v/windows.csv").write_text(saved, "utf-16", newline="\r\n")
    Path("v/python").write_text(f"0,{a},100,0\n3,{c},50,1.5\n")
    Path("v/black.txt").write_text(text_of([a], quality=0))
    Path("v/draft.txt").write_text(lines)

    err = cli("add", "s", "i", "v", "--exclude", "draft*").err

    item = ([bytes.fromhex(a), bytes.fromhex(c)], {"frames": [0, 3], "times": [0, 1.5]})
    assert stored() == [(name, *item) for name in ("packed", "plain", "python", "windows")]
    assert "black.txt: no frame" in err and "left out 7 frames" in err


def test_a_video_is_never_added_twice_or_in_part(cli, videos, stored):
    before = stored()
    Path("v/0.txt").write_text(text_of(frames(4)))
    assert "'007' is already" in cli("add", "s", "i", "v", status=1).err
    Path("v/cut.txt").write_text(text_of(frames(5))[:-30])
    assert "cut.txt, line 20" in cli("add", "s", "i", "v", "--replace", status=1).err
    assert stored() == before
    cli("add", "s", "i", "v", "--replace", "--skip-bad")
    assert [len(codes) for _, codes, _ in stored()] == [20, 20, 80, 19]
    Path("v/0.csv").write_text(text_of(frames(4)))
    assert "would both be" in cli("add", "s", "i", "v", status=1).err
    assert (
        "vPDQ" in cli("add", "t", "i", "v", "--bits", 64, status=1).err and not Path("t").exists()
    )


def test_a_clip_is_one_query(cli, videos):
    clip = frames(9, 5) + frames(1)[5:10]
    Path("clip.txt").write_text(text_of(clip))
    Path("bare.txt").write_text("\n".join(clip))
    rows = [["007", "0.5", "0.25", "0.0"], ["2024/long.mp4", "0.5", "0.0625", "0.0"]]
    search = ("search", "s", "i", "--match", "-r", 31)

    for given in (["clip.txt"], ["--queries", "clip.txt"], ["--queries", "bare.txt"], clip):
        assert cli(*search, *given).rows == rows
    found = json.loads(cli(*search, "clip.txt", "-k", 1, "--json", "--payloads").out)
    assert found["pairs"] == [[at, at, 0] for at in range(5, 10)]
    assert found["query_frames"] == list(range(10)) and found["payload"]["times"][5] == 1.25
    each = cli(*search, "--queries", "v", "-k", 1).rows
    assert [row[:3] for row in each] == [[name, name, "1.0"] for name in ("007", "2024/long.mp4")]


def test_wrong_calls_say_why(cli, videos):
    code = frames(1)[0]
    assert "needs --radius" in cli("search", "s", "i", code, "--match", status=2).err
    assert "exact" in cli("search", "s", "i", code, "--match", "-r1", "--recall=.9", status=2).err
    grouped = cli("search", "s", "i", code, "--match", "-r1", "--group-by=times", status=2)
    assert "--group-by" in grouped.err
    assert "query 2" in cli("search", "s", "i", code, "zz", "--match", "-r1", status=1).err
    assert cli("search", "s", "i", code, "--m", "scan", "-k1").rows == [["007", "0"]]
    with hashstore.open("s") as store:
        store.vectors("vectors", 2)
    assert "for codes" in cli("search", "s", "vectors", "[1,2]", "--match", "-r1", status=1).err
