"""The commands' arguments and help."""

import argparse
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

from hashstore import __version__
from hashstore.kinds import REGISTERED
from hashstore.kinds.description import Flag
from hashstore.methods import METHODS

Parser = argparse.ArgumentParser

_FORMATS = (
    *("csv", "tsv", "lines", "json", "jsonl", "json-rows", "json-columns", "word-vectors", "fps"),
    *("parquet", "arrow", "xlsx", "npy", "fvecs", "bvecs", "fbin", "u8bin", "i8bin"),
)
_ENCODERS = ("phash", "dhash", "pdq", "simhash", "shingles")
_FIELD_TYPES = ("str", "int", "float", "bool", "date", "datetime")
_FORMS = ("hex", "decimal", "binary", "base64", "uint8", "int8", "int8-offset", "uint32", "uint64")
# argparse accepts any unambiguous start of a flag, such as --enc. Newer flags start like these,
# which would break scripts that shorten them. So a shortened flag means one of these if it can.
_OLDER_FLAGS = {
    "add": ("--code-column", "--encoding", "--skip-bad", "--timeout", "--vector-column"),
    "search": ("--code-column", "--method", "--skip-bad", "--threads"),
    "dups": ("--help", "--other", "--radius"),
}

_OVERVIEW = """\
examples:
  hashstore add library.hs photos ~/Pictures --encode phash
  hashstore dups library.hs photos --radius 6 --html report.html
  hashstore add library.hs codes hashes.csv --bits 64
  hashstore search library.hs codes 9e3cc1f0f0c3e7c1 --radius 8
  hashstore search library.hs codes --queries new.txt -k 3 --json

Results go to standard output and messages to standard error. The exit status
is 0, 1 for a failure, or 2 for a wrong call. See 'hashstore COMMAND --help'."""


class UsageError(Exception):
    """A mistake in the arguments that is found only after they have been parsed."""


class _ItemColumn(argparse.Action):
    """Also keeps the flag, which tells the bits of a code from the numbers of a vector."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        namespace.item_column, namespace.item_flag = value, flag


def _ranged(convert: Callable[[str], Any], low: float, high: float, expected: str) -> Any:
    def parse_number(text: str) -> Any:
        try:
            if low <= (value := convert(text)) <= high:
                return value
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, got {text!r}")

    return parse_number


def _int_or_float(text: str) -> float:
    return int(text) if text.removeprefix("-").isdecimal() else float(text)


_POSITIVE = _ranged(int, 1, math.inf, "a whole number from 1 up")
_WHOLE = _ranged(int, 0, math.inf, "a whole number from 0 up")
_NUMBER = _ranged(_int_or_float, 0, math.inf, "a number from 0 up")
# An inner-product distance may be negative. The index refuses what its own metric cannot be.
_RADIUS = _ranged(_int_or_float, -math.inf, math.inf, "a number")
_RECALL = _ranged(float, sys.float_info.min, 1, "a share above 0 and up to 1, such as 0.9")
_METHODS = ("auto", *METHODS)


def _encoding(name: str) -> str:
    try:
        "".encode(name)
    except LookupError:
        raise argparse.ArgumentTypeError(f"{name!r} is no known text encoding") from None
    return name


def _delimiter(text: str) -> str:
    character = {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError(f"expected one character, 'tab' or 'space', got {text!r}")
    return character


def _field(text: str) -> tuple[str, str | None]:
    name, colon, type_name = text.rpartition(":")
    if not text or (colon and not (name and type_name in _FIELD_TYPES)):
        types = ", ".join(_FIELD_TYPES)
        raise argparse.ArgumentTypeError(f"expected NAME:TYPE, with one of {types}, got {text!r}")
    return (name, type_name) if colon else (text, None)


def parse(argv: Sequence[str]) -> argparse.Namespace:
    parser = Parser(
        prog="hashstore",
        description="Store codes, vectors or objects on disk, and find the similar ones.",
        epilog=_OVERVIEW,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"hashstore {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for define in (_add, _search, _dups, _delete, _export, _maintenance, _tune, _warm, _demo):
        define(commands)
    if argv and argv[0] in commands.choices:
        # Only a command's own parser can take flags between its positional arguments.
        return commands.choices[argv[0]].parse_intermixed_args(_spelled_out(*argv))
    return parser.parse_args(argv)


def _spelled_out(command: str, *arguments: str) -> list[str]:
    spelled = list(arguments)
    for place, argument in enumerate(arguments):
        if argument == "--":
            break
        start, equals, value = argument.partition("=")
        for flag in _OLDER_FLAGS.get(command, ()):
            if len(start) > 2 and flag.startswith(start):
                spelled[place] = flag + equals + value
    return spelled


def _command(
    commands: Any, run: str, summary: str, details: str, *, index: str | None, writes: bool
) -> Parser:
    """`run` is module.function. INDEX is required for `index="one"`, and optional for "any"."""
    description = f"{summary[0].upper()}{summary[1:]}. {details}"
    parser = commands.add_parser(run.split(".")[1], help=summary, description=description)
    parser.set_defaults(run=run, parser=parser, writes=writes)
    parser.add_argument("store", metavar="STORE", help="the store's directory")
    if index == "one":
        parser.add_argument("index", metavar="INDEX", help="the index's name")
    elif index == "any":
        parser.add_argument("index", metavar="INDEX", nargs="?", help="default: every index")
    if writes:
        parser.add_argument(
            "--timeout", type=_NUMBER, default=30.0, metavar="SECONDS",
            help="how long to wait for another writer (default: 30)",
        )  # fmt: skip
    else:
        _switch(parser, "--immutable", "take no locks: for a store that nobody changes")
    return parser


def _switch(parser: Any, flag: str, help: str) -> None:
    parser.add_argument(flag, action="store_true", help=help)


def _flag_of_kind(parser: Any, flag: Flag) -> None:
    takes: dict[Any, dict[str, Any]] = {
        int: {"type": _POSITIVE, "metavar": "N"},
        str: {"metavar": "NAME"},
        bool: {"action": "store_const", "const": True},
    }
    how = takes.get(flag.takes, {"choices": flag.takes})
    parser.add_argument(f"--{flag.name.replace('_', '-')}", help=flag.help, **how)


def _json(parser: Parser) -> None:
    _switch(parser, "--json", "write JSON Lines")


def _output(parser: Parser) -> None:
    _json(parser)
    parser.add_argument("--format", choices=("tsv", "jsonl", "parquet"), help="default: tsv")
    parser.add_argument("-o", "--output", metavar="FILE", help="default: standard output")


def _where(parser: Parser) -> None:
    parser.add_argument(
        "--where", action="append", metavar="FILTER",
        help="only items whose payload matches, such as 'year>=2019' or JSON; repeat it for 'and'",
    )  # fmt: skip


def _text_column(parser: Any) -> None:
    parser.add_argument("--text-column", metavar="COLUMN", help="the column of text")


def _threads(parser: Any) -> None:
    parser.add_argument("--threads", type=_POSITIVE, metavar="N", help="default: all cores")


def _distance(parser: Parser) -> None:
    group = parser.add_argument_group("object indexes")
    group.add_argument(
        "--distance", metavar="MODULE:FUNCTION",
        help="the distance function; MODULE may be in the current directory, or a .py file",
    )  # fmt: skip
    _switch(group, "--batched", "the function takes a query and a list, and returns an array")


def _reading(parser: Parser) -> None:
    group = parser.add_argument_group(
        "reading a file", "Each of these is worked out from the file unless given."
    )
    option = group.add_argument
    option("--format", choices=_FORMATS, metavar="FORMAT", help=", ".join(_FORMATS))
    option(
        "--code-column", "--vector-column", "--set-column", "--object-column",
        dest="item_column", metavar="COLUMN",
        action=_ItemColumn,
        help="a name, or a number from 1; FIRST:LAST for a column for each number or bit",
    )  # fmt: skip
    option("--key-column", metavar="COLUMN", help="a name, a number from 1, or 'none'")
    option(
        "--form", choices=_FORMS, metavar="FORM", help="how codes are spelled: " + ", ".join(_FORMS)
    )
    option(
        "--bitorder", choices=("big", "little"), default="big",
        help="the order of bits in a byte (never detected; default: big)",
    )  # fmt: skip
    option("--encoding", type=_encoding, metavar="NAME", help="such as cp1251 or shift_jis")
    option("--delimiter", type=_delimiter, metavar="CHARACTER", help="also 'tab' or 'space'")
    option("--header", action=argparse.BooleanOptionalAction, help="whether columns are named")
    option("--sheet", metavar="NAME", help="which sheet of a workbook")
    _switch(group, "--skip-bad", "leave bad lines out and report them, rather than stop")


def _add(commands: Any) -> None:
    parser = _command(
        commands, "adding.add", "add the items of a file or a folder to an index",
        "Creates the store and the index if need be. Reads one item a line, CSV, TSV, JSON, "
        "Parquet, Arrow, .xlsx, FPS, word vectors, .npy, .fvecs, .fbin and the like, compressed or "
        "not. Columns other than the item and the key become the payload. A bad line imports "
        "nothing. With --encode, hashes a folder's pictures or text files, or a column of text.",
        index="one", writes=True,
    )  # fmt: skip
    parser.add_argument(
        "file",
        metavar="FILE",
        nargs="?",
        default="-",
        help="or a folder of pictures, text, vPDQ hashes or Parquet (default: standard input)",
    )
    _switch(parser, "--replace", "overwrite items whose keys exist")
    _switch(
        parser, "--approximate",
        "keep a graph, which makes search --recall fast; for vectors and Hamming codes",
    )  # fmt: skip
    parser.add_argument(
        "--field", type=_field, action="append", default=[], metavar="NAME:TYPE",
        help=f"index a column for --where, as one of {', '.join(_FIELD_TYPES)}; may be repeated",
    )  # fmt: skip
    group = parser.add_argument_group(
        "pictures and text", "A second run over a folder hashes only new and changed files."
    )
    group.add_argument(
        "--encode", dest="encoder", choices=_ENCODERS,
        help="shingles (exact) and simhash are for text, the others for pictures; the index "
        "remembers it",
    )  # fmt: skip
    _text_column(group)
    _switch(
        group, "--variants",
        "also find turned, mirrored and framed pictures; for a new index, which remembers it",
    )  # fmt: skip
    group.add_argument(
        "--exclude", action="append", default=[], metavar="PATTERN",
        help="leave out matching files and folders, such as '*.gif' or Cache; may be repeated",
    )  # fmt: skip
    _switch(group, "--prune", "forget the files that are no longer in the folder")
    _threads(group)
    group = parser.add_argument_group("a new index", "The file decides where it leaves no doubt.")
    option = group.add_argument
    for kind in REGISTERED.values():
        for flag in kind.settings:
            _flag_of_kind(group, flag)
    metrics = {kind.name: kind.metrics for kind in REGISTERED.values() if kind.metrics}
    option(
        "--metric", choices=[metric for own in metrics.values() for metric in own],
        help="default: " + ", ".join(f"{own[0]} for {kind}" for kind, own in metrics.items()),
    )  # fmt: skip
    option("--key-type", choices=("int", "str"), help="default: int if all keys are plain integers")
    _reading(parser)
    _distance(parser)


def _search(commands: Any) -> None:
    parser = _command(
        commands, "searching.search", "find the items nearest to queries",
        "Prints a key and a distance a line, nearest first. With several queries or --queries, "
        "each line starts with the query: as typed, or its key in the file, or its line number.",
        index="one", writes=False,
    )  # fmt: skip
    option = parser.add_argument
    option(
        "query", metavar="QUERY", nargs="*",
        help="a code, a vector as [1,2,3] or a string; after 'add --encode', a picture or a text",
    )  # fmt: skip
    option("--queries", metavar="FILE", help="a file that 'add' could read; - is standard input")
    _text_column(parser)
    option("-k", type=_POSITIVE, metavar="N", help="the N nearest (default: 10, without --radius)")
    option("-r", "--radius", type=_RADIUS, help="everything up to this distance")
    option("--recall", type=_RECALL, default=1.0, help="below 1, trade answers for speed")
    option("--method", choices=_METHODS, default="auto", help="force a method")
    _switch(
        parser, "--match",
        "take all the codes as one query, such as a clip's frames; prints each key, the shares of "
        "the query's codes and of its own that have a partner within --radius, and their distance",
    )  # fmt: skip
    option("--group-by", metavar="FIELD", help="only the nearest item for each value of a field")
    _switch(
        parser, "--containment",
        "for sets and shingles: the distance is the share of the query that an item lacks",
    )  # fmt: skip
    _switch(parser, "--payloads", "add a column with each payload, as JSON")
    _where(parser)
    _json(parser)
    _threads(parser)
    _reading(parser)
    _distance(parser)


def _dups(commands: Any) -> None:
    parser = _command(
        commands, "duplicates.dups", "list near-duplicate codes, vectors, sets or texts",
        "Prints two keys and their distance a line, each pair once. Nothing is ever deleted.",
        index="one", writes=False,
    )  # fmt: skip
    parser.add_argument(
        "-r", "--radius", type=_RADIUS, required=True,
        help="the greatest distance between duplicates",
    )  # fmt: skip
    either = parser.add_mutually_exclusive_group()
    _switch(either, "--groups", "print the keys of one connected group a line")
    _switch(
        either, "--removable",
        "print each key that could go, the key of its copy that stays, and their distance",
    )  # fmt: skip
    parser.add_argument(
        "--protect", action="append", default=[], metavar="PREFIX",
        help="keys under this never go, and are the first choice to stay; may be repeated",
    )  # fmt: skip
    parser.add_argument(
        "--other", metavar="INDEX",
        help="pair with another index of the store; with --removable, all of its items stay",
    )  # fmt: skip
    parser.add_argument("--html", metavar="FILE", help="write the groups as a page to look at")
    _where(parser)
    _output(parser)
    _threads(parser)


def _delete(commands: Any) -> None:
    parser = _command(
        commands, "adding.delete", "delete items by key or by filter",
        "Deletes all of them in one commit, and says how many were not there.",
        index="one", writes=True,
    )  # fmt: skip
    parser.add_argument("key", metavar="KEY", nargs="*", help="after -- if it starts with a dash")
    parser.add_argument("--keys", metavar="FILE", help="one key a line; - is standard input")
    parser.add_argument("--encoding", type=_encoding, metavar="NAME", help="of that file")
    _where(parser)


def _export(commands: Any) -> None:
    parser = _command(
        commands, "exporting.export", "print every item, with its key and payload",
        "'hashstore add' turns the output back into the same index.", index="one", writes=False,
    )  # fmt: skip
    _where(parser)
    _output(parser)


def _maintenance(commands: Any) -> None:
    _json(_command(
        commands, "maintenance.info", "describe indexes",
        "Prints their settings, sizes and tuning.", index="any", writes=False,
    ))  # fmt: skip
    _json(_command(
        commands, "maintenance.check", "look for damage",
        "Lists every fault, and exits with 1 if there is one.", index="any", writes=False,
    ))  # fmt: skip
    _command(
        commands, "maintenance.compact", "merge segments and give space back",
        "Also rebuilds damaged tables. Other processes can go on reading and writing.",
        index="any", writes=True,
    )  # fmt: skip
    _command(
        commands, "maintenance.backup", "copy a store",
        "The copy is consistent even while others write.", index=None, writes=False,
    ).add_argument("target", metavar="TARGET", help="a new directory")  # fmt: skip


def _tune(commands: Any) -> None:
    parser = _command(
        commands, "maintenance.tune", "fit an index to its data",
        "Without --recall, makes exact search faster; with it, prepares 'search --recall'. "
        "Prints what was chosen. Other processes can go on reading and writing.",
        index="one", writes=True,
    )  # fmt: skip
    option = parser.add_argument
    option("--recall", type=_RECALL, help="the share of true answers to aim for, such as 0.9")
    option("-r", "--radius", type=_RADIUS, help="the radius that searches will use")
    option("-k", type=_POSITIVE, metavar="N", help="the k that searches will use")
    option("--queries", metavar="FILE", help="typical queries (default: a sample of the index)")
    option("--method", choices=_METHODS, default="auto", help="scan drops the tuning and the graph")
    option("--seed", type=_WHOLE, default=0, metavar="N", help="default: 0")
    option("--plot", metavar="FILE", help="draw the curves to a .png, .svg or .pdf file")
    for kind in REGISTERED.values():
        for flag in kind.tuning_options:
            _flag_of_kind(parser, flag._replace(help=f"for {kind.name}: {flag.help}"))
    _json(parser)
    _reading(parser)
    _distance(parser)


def _warm(commands: Any) -> None:
    parser = commands.add_parser(
        "warm",
        help="compile and cache any missing kernels",
        description="Compiles what an editable install lacks, or one built for another processor.",
    )
    parser.set_defaults(run="warming.warm", parser=parser)


def _demo(commands: Any) -> None:
    parser = commands.add_parser(
        "demo",
        help="find near-duplicate passages in Python's standard library",
        description="Put the docstrings and comments of Python's standard library in a temporary "
        "store, and find their near-duplicates from a second process. Then search millions "
        "of codes, beside a scan.",
    )
    parser.set_defaults(run="demo.demo", parser=parser)
    parser.add_argument("--files", type=_POSITIVE, metavar="N", help="read only the first N files")
    parser.add_argument(
        "--codes", type=_POSITIVE, default=4_000_000, metavar="N",
        help="how many random codes the second part adds (default: 4,000,000)",
    )  # fmt: skip
    parser.add_argument("--reopen", help=argparse.SUPPRESS)
