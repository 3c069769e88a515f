import gzip
import io
import json
import os
import signal
import sys
from pathlib import Path

import numpy as np
import pytest
from sharing.processes import needs_signals

import hashstore
from hashstore.cli import demo, plot
from hashstore.cli.opening import load_distance
from hashstore.io.reading import streams
from hashstore.reports import Curve, TuneReport

COMMANDS = "add search dups delete export info check compact tune backup demo"
TOOLS = Path(__file__).parents[2] / "tools"


@pytest.fixture
def small(add):
    add("key,hash,note\na,0000,x\nb,0003,y\nc,000f,z\nd,ff00,w\n")


def test_search_by_radius_and_by_k(cli, small):
    assert cli("search", "s", "i", "0x1", "--radius", 1).rows == [["a", "1"], ["b", "1"]]
    assert cli("search", "s", "i", "-k", 1, "ff01", "000e").rows == [
        ["ff01", "d", "1"],
        ["000e", "c", "1"],
    ]
    hit = json.loads(cli("search", "s", "i", "ff01", "-k", 1, "--json", "--payloads").out)
    assert hit == {"key": "d", "distance": 1, "payload": {"note": "w"}}


def test_queries_are_labelled_by_key_or_line(cli, small):
    Path("keyed").write_text("id,hash\n7,ff01\n")
    Path("bare").write_text("\nff01\n")
    assert cli("search", "s", "i", "--queries", "keyed", "-k", 1).rows == [["7", "d", "1"]]
    assert cli("search", "s", "i", "--queries", "bare", "-k", 1).rows == [["2", "d", "1"]]


def test_pdq_needles_have_250_matches(cli, shared_data):
    cli("add", "s", "i", shared_data / "pdq/haystack.txt")
    needles = shared_data / "pdq/needles.txt"
    assert len(cli("search", "s", "i", "--queries", needles, "--radius", 31).rows) == 250
    cli("add", "s", "needles", needles)
    assert len(cli("dups", "s", "needles", "--other", "i", "--radius", 31).rows) == 250


def test_dups_as_pairs_and_groups(cli, small):
    assert sorted(cli("dups", "s", "i", "--radius", 2).rows) == [["a", "b", "2"], ["b", "c", "2"]]
    assert cli("dups", "s", "i", "--radius", 2, "--groups").rows == [["a", "b", "c"]]
    groups = cli("dups", "s", "i", "--radius", 2, "--groups", "--json").out
    assert json.loads(groups) == {"keys": ["a", "b", "c"]}


def test_replace_swaps_a_keys_codes_across_batches(add, stored, monkeypatch):
    monkeypatch.setattr(streams, "READ_SIZE", 5)
    add("key,code\na,aa\nb,bb\n", "--multi")
    add("key,code\na,cc\na,dd\n", "--replace")
    assert stored() == [("b", [b"\xbb"], None), ("a", [b"\xcc", b"\xdd"], None)]


def test_delete_takes_keys_as_typed_or_as_printed(cli, stored):
    with hashstore.open("s") as store:
        store.codes("i", 8).add_many(range(5), ["007", "7", "a\tb", "C:\\new", "=x"])
        store.codes("numbered", 8).add_many(range(3))
    assert "1 not found" in cli("delete", "s", "i", "007", "absent").err
    Path("keys").write_bytes(b"a\\tb\r\n\r\nC:\\new\r\n\\=x\r\n")
    cli("delete", "s", "i", "--keys", "keys")
    assert [key for key, _, _ in stored()] == ["7"]
    cli("delete", "s", "numbered", "0", "x", status=1)
    cli("delete", "s", "numbered", "1")
    assert [key for key, _, _ in stored("numbered")] == [0, 2]


def test_compact_backup_and_info(cli, small, stored):
    cli("delete", "s", "i", "a")
    before = stored()
    cli("compact", "s")
    cli("backup", "s", "copy")
    assert stored() == stored(path="copy") == before
    info = json.loads(cli("info", "s", "i", "--json").out)
    assert (info["items"], info["deleted_rows"]) == (3, 0)
    assert "bits=16" in cli("info", "copy", "--immutable").out


def test_check_goes_on_past_a_damaged_index(cli, small):
    files = list(Path("s").rglob("data.mdb"))
    cli("add", "s", "later", "in.csv")
    cli("check", "s")
    for file in files:
        os.truncate(file, 0)
    reports = map(json.loads, cli("check", "s", "--json", status=1).out.splitlines())
    assert [(report["name"], report["ok"]) for report in reports] == [("i", False), ("later", True)]


@pytest.mark.parametrize(
    ("call", "status", "phrase"),
    [
        ("", 2, "COMMAND"),
        ("search s i", 2, "QUERY"),
        ("search s i ff -k 0", 2, "from 1 up"),
        ("search s i ff --distance a:b", 2, "holds codes"),
        ("search s i xyz", 1, "xyz"),
        ("search s i 1234", 1, "--form hex"),
        ("search s j ff", 1, "it has 'i'"),
        ("add s i in.csv --bits 8 --dim 3", 2, "one kind"),
        ("add s i in.csv --bits 8", 1, "bits 16"),
        ("add typo/deep i absent.csv", 1, "absent.csv: No such file"),
        ("compact typo", 1, "no store"),
        ("dups s i", 2, "--radius"),
        ("tune s i --pivots 3", 2, "is for objects"),
        ("tune s i --plot out.doc", 1, ".png"),
    ],
)
def test_mistakes_get_a_message_and_create_nothing(cli, small, call, status, phrase):
    result = cli(*call.split(), status=status)
    assert phrase in result.err
    assert result.out == ""
    assert sorted(os.listdir()) == ["in.csv", "s"]


@pytest.mark.parametrize("command", COMMANDS.split())
def test_every_command_has_help(cli, command):
    assert f"usage: hashstore {command}" in cli(command, "--help").out


def test_the_version_is_the_packages(cli):
    assert cli("--version").out == f"hashstore {hashstore.__version__}\n"


def test_output_may_have_the_longest_name(cli, small):
    name = "x" * (255 if sys.platform == "linux" else 50)
    cli("export", "s", "i", "-o", name)
    assert Path(name).read_text("utf-8") == cli("export", "s", "i").out


def test_a_distance_is_loaded_and_its_errors_are_messages(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / "own_gap.py").write_text("def gap(a, b): return abs(a - b)")
    gap = load_distance(f"{tmp_path}/own_gap.py:gap")
    assert gap(2, 5) == 3
    with pytest.raises(hashstore.Error, match="raised TypeError"):
        gap("a", 1)
    with pytest.raises(hashstore.InputError, match="no attribute 'other'"):
        load_distance("own_gap:other")


def test_objects_need_a_distance_only_to_measure(add, cli):
    distance = ["--distance", "rapidfuzz.distance:Levenshtein.distance"]
    add("receive\ndeceit\nsieve, fine\n", *distance, name="words.txt")
    [[key, gap]] = cli("search", "s", "i", "recieve", "-k", 1, *distance).rows
    assert (key, float(gap)) == ("0", 2)
    assert "--distance" in cli("search", "s", "i", "recieve", status=2).err
    for command in ("info", "check", "compact"):
        cli(command, "s")


def test_tune_prints_its_report(cli, small):
    Path("queries").write_text("ff01\n")
    report = cli("tune", "s", "i", "--radius", 2, "--queries", "queries", "--json").out
    assert json.loads(report)["recall"] == 1
    assert cli("search", "s", "i", "ff01", "-k", 1).rows == [["d", "1"]]


def test_a_plot_has_a_panel_for_each_curve(tmp_path):
    matplotlib = pytest.importorskip("matplotlib")
    curves = (
        Curve("Recall against cost", "cost", "recall", (1, 10), (0.5, 1), True, (10, 1)),
        Curve("Retrieval curve", "distance", "share", (0, 1), (1, 0)),
    )
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        plot.draw(TuneReport("varlen", "", curves=curves), tmp_path / "plot.svg")
    drawn = (tmp_path / "plot.svg").read_text("utf-8")
    assert all(text in drawn for text in ["Recall against cost", "Retrieval curve", "chosen: 10"])
    assert all(f">{tick}</text>" in drawn for tick in (1, 2, 5, 10))


def test_plot_without_matplotlib_fails_before_tuning(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "'plot' extra" in cli("tune", "absent", "i", "--plot", "a.png", status=1).err


def test_help_does_not_import_numba(spawn):
    out, imports = spawn("--help", program=["-X", "importtime", "-m", "hashstore"]).communicate()
    assert all(command.encode() in out for command in COMMANDS.split())
    assert b"hashstore.cli" in imports
    assert b"numba" not in imports


@pytest.mark.parametrize("format", ["npy", "text"])
def test_gzip_through_standard_input(spawn, stored, format):
    file = io.BytesIO()
    np.save(file, np.array([[0xAB, 0xCD]], np.uint8))
    process = spawn("add", "s", "i")
    process.communicate(gzip.compress(file.getvalue() if format == "npy" else b"abcd\n"))
    assert stored() == [(0, b"\xab\xcd", None)]


def test_a_closed_pipe_ends_quietly(spawn):
    with hashstore.open("s") as store:
        store.codes("i", 64).add_many(np.arange(20_000))
    with spawn("export", "s", "i") as process:
        process.stdout.readline()
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 141)


@needs_signals
def test_ctrl_c_ends_quietly_and_imports_nothing(spawn):
    with spawn("add", "s", "i") as process:
        # More than a pipe holds, so the command is reading by the time this returns.
        process.stdin.write(b"9e3cc1f0f0c3e7c0\n" * 100_000)
        process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == (b"", 130)
    assert not Path("s").exists()


@pytest.mark.parametrize("tool", ["compact", "tune"])
def test_tools_run_their_commands(spawn, tool):
    process = spawn("absent", "i", program=[str(TOOLS / f"{tool}.py")])
    assert b"no store at absent" in process.communicate()[1]
    assert process.returncode == 1


def test_passages_are_docstrings_and_comment_blocks(tmp_path):
    words = " ".join(["word"] * 8)
    source = f'x = """\n# {words} {words}\n"""\n# {words}\n# {words}\ndef f():\n'
    (tmp_path / "a.py").write_text(source + f'    """{words}\n    {words}"""\n    # short\n')
    expected = [(4, f"{words} {words}"), (7, f"{words} {words}")]
    assert list(demo.passages(tmp_path / "a.py")) == expected


@pytest.mark.skipif(not Path(signal.__file__).exists(), reason="this Python has no source files")
def test_the_demo_agrees_with_a_scan_in_a_second_process(spawn):
    process = spawn("demo", "--files", "40", "--codes", "100000")
    out, err = (stream.decode() for stream in process.communicate())
    assert process.returncode == 0, err
    assert out.count("all agree with the scan") == 2
    assert "pairs with a Jaccard similarity of 0.7" in out
    passages = int(out.partition(" passages as queries:")[0].split()[-1])
    assert f"now sees {passages + 100_001:,} codes" in out
    assert "finds it, 4 bits away" in out and "gives the same answers" in out
    assert len({line.split()[1] for line in out.splitlines() if line.startswith("Process")}) == 2


def test_vectors_are_added_and_searched(add, cli):
    table = "name,x,y\na,0.5,0\nb,nan,1\nc,3.5,4\n"
    assert "line 3" in add(table, status=1).err
    add(table, "--skip-bad")
    assert cli("search", "s", "i", "[0.5, 0]").rows == [["a", "0.0"], ["c", "5.0"]]


def test_tanimoto_takes_float_radii_and_survives_an_export(add, cli):
    add("key,hash\na,0f\nb,07\nc,f0\n", "--metric", "jaccard")
    Path("dump").write_text(cli("export", "s", "i").out, "utf-8")
    cli("add", "s", "copy", "dump")
    assert cli("dups", "s", "copy", "--radius", 0.25).rows == [["a", "b", "0.25"]]
    assert "has metric tanimoto" in add("key,hash\nd,0f\n", "--metric", "hamming", status=1).err
    assert "one kind" in add("key,hash\nd,0f\n", "--metric", "tanimoto", "--dim", 2, status=2).err


def test_a_radius_must_suit_the_metric(cli, small):
    assert "whole number" in cli("dups", "s", "i", "--radius", 0.5, status=2).err
    assert "radius" in cli("search", "s", "i", "ff01", "--radius", -1, status=1).err


def test_inner_products_take_negative_radii_in_search_and_dups(add, cli):
    add("name,x,y\na,2.0,0.0\nb,1.5,0.5\nc,0.25,-1.0\n", "--metric", "ip")
    assert cli("search", "s", "i", "[1, 0]", "--radius", -0.5).rows == [
        ["a", "-1.0"],
        ["b", "-0.5"],
    ]
    assert cli("dups", "s", "i", "--radius", -1).rows == [["a", "b", "-2.0"]]
    assert cli("dups", "s", "i", "--radius", 0.5, "--groups").rows == [["a", "b", "c"]]
