"""Open a file or standard input, undo its compression, and read it as lines of bounded length."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import shutil
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePath
from typing import IO, Any

from hashstore.errors import InputError
from hashstore.io.dataframes import optional

HEAD_BYTES = 4096
READ_SIZE = 1 << 20
LONGEST_LINE = 1 << 25

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b\x08",
    "bzip2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\0",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
}
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
_DECODED_NON_ASCII = re.compile("[^\x00-\x7f\udc80-\udcff]")
# Windows-1252 lacks these bytes, or all but never uses them. Shift JIS starts its kana with them.
_NOT_WESTERN = re.compile("[\udc81\udc83\udc8d\udc8f\udc90\udc9d]")
_UNDECODED_WORD = re.compile("[\udc80-\udcff]{3,}")


class _Pipe(io.RawIOBase):
    """A pipe that can be rewound. While `keeps` is true, what is read is copied to a file."""

    def __init__(self, pipe: IO[bytes], copy: IO[bytes]) -> None:
        self._pipe, self._copy = pipe, copy
        self.keeps = True

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._copy.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        data = self._copy.read(len(buffer))
        if not data:
            data = self._pipe.read(len(buffer))
            if self.keeps:
                self._copy.write(data)
        buffer[: len(data)] = data
        return len(data)


class Source:
    """The bytes of one input. Files that it opens are closed with `stack`.

    `is_unpacked` may know from the first bytes that they only look compressed.
    """

    def __init__(
        self, path: str, stack: ExitStack, is_unpacked: Callable[[bytes], bool] = lambda head: False
    ) -> None:
        self.name = "standard input" if path == "-" else path
        self.suffix = PurePath(re.sub(r"\.(gz|bz2|xz|zstd?)$", "", path.lower())).suffix
        self._stack = stack
        self._stream: Any = sys.stdin.buffer
        if path != "-":
            self._stream = stack.enter_context(open(path, "rb"))  # noqa: SIM115
        self._pipe = None
        if path == "-" or not self._stream.seekable():
            self._pipe = _Pipe(self._stream, self.temporary_file())
            self._stream = io.BufferedReader(self._pipe)
        self.head = self.rewound().read(HEAD_BYTES)
        found = (name for name, magic in _COMPRESSIONS.items() if re.match(magic, self.head))
        self._compression = None if is_unpacked(self.head) else next(found, None)
        if self._compression:
            self._stream = stack.enter_context(self._decompressed(self.rewound()))
            self.head = self.rewound().read(HEAD_BYTES)

    @contextmanager
    def _decompressed(self, raw: IO[bytes]) -> Iterator[Any]:
        """The unpacked stream. Errors of later reads pass through here, and become `InputError`."""
        faults: tuple[type[Exception], ...] = (EOFError, zlib.error, lzma.LZMAError)
        module: Any = {"gzip": gzip, "bzip2": bz2, "xz": lzma}.get(str(self._compression))
        if module is None:
            package = "compression" if sys.version_info >= (3, 14) else "backports"
            module = optional(f"{package}.zstd", f"{self.name} is compressed with zstd, and so")
            faults += (module.ZstdError,)
        try:
            with module.open(raw) as stream:
                # A file may be many compressed streams in a row, as pbzip2 writes it. Python takes
                # a damaged one after the first for the end of the file, and has no public switch.
                reader = getattr(getattr(stream, "_buffer", None), "raw", None)
                if reader is not None and module is not gzip:
                    reader._trailing_error = ()
                yield stream
        except Exception as error:
            # bz2 reports damage as a plain OSError with no number.
            plain = type(error) in (OSError, gzip.BadGzipFile) and len(error.args) == 1
            if not (plain or isinstance(error, faults)):
                raise
            raise InputError(
                f"{self.name}: the {self._compression} data is damaged or cut short ({error})"
            ) from None

    def temporary_file(self) -> IO[bytes]:
        return self._stack.enter_context(tempfile.TemporaryFile())

    def rewound(self, *, last_time: bool = False) -> Any:
        """The stream at its start. The last time through, a pipe need not be copied to disk."""
        self._stream.seek(0)
        if last_time and self._pipe:
            self._pipe.keeps = False
        return self._stream

    def as_file(self) -> Any:
        """The bytes as a real file, for the formats that are not read in order."""
        if not (self._pipe or self._compression):
            return self.rewound()
        copy = self.temporary_file()
        shutil.copyfileobj(self.rewound(last_time=True), copy, READ_SIZE)
        copy.seek(0)
        return copy


class Text:
    """A source as text. Bytes that do not decode become lone surrogates: see `encoding_fault`."""

    def __init__(self, source: Source, encoding: str | None, note: Callable[[str], None]) -> None:
        self.name, self.suffix, self.source = source.name, source.suffix, source
        marked = next((name for mark, name in _MARKS if source.head.startswith(mark)), None)
        self.encoding = marked or encoding or self._wide_encoding() or self._narrow_encoding(note)

    def _wide_encoding(self) -> str | None:
        head = self.source.head
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
            return "utf-16-le" if odd > even else "utf-16-be"
        # Fixed-width exports pad text with zero bytes, but never at its very start.
        if b"\0" in head[:4] or (even + odd and re.search(b"[\x01-\x08\x0e-\x19]", head)):
            raise InputError(
                f"{self.name} is not text; name its format with --format (fvecs, bvecs, fbin, "
                "u8bin or i8bin), or its encoding with --encoding"
            )
        return None

    def _narrow_encoding(self, note: Callable[[str], None]) -> str:
        stream = self.source.rewound()
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        undecoded = decoded = in_words = foreign = unbroken = 0
        # A line over the limit is refused later, and its end need not be waited for.
        while unbroken <= LONGEST_LINE and max(undecoded, decoded) < 10_000:
            block = stream.read(READ_SIZE)
            unbroken = 0 if b"\n" in block or b"\r" in block else unbroken + len(block)
            if not (text := decoder.decode(block, final=not block)).isascii():
                undecoded += len(_UNDECODED_BYTE.findall(text))
                decoded += len(_DECODED_NON_ASCII.findall(text))
                in_words += sum(map(len, _UNDECODED_WORD.findall(text)))
                foreign += len(_NOT_WESTERN.findall(text))
            if not block:
                break
        # Mostly valid UTF-8 is UTF-8 with some damage. Windows-1252 would garble its keys.
        if decoded >= undecoded:
            return "utf-8"
        # Western text has a letter beyond ASCII here and there; other scripts have whole words.
        if foreign or 3 * in_words > undecoded:
            raise InputError(
                f"{self.name} is not UTF-8, and its encoding is in doubt; name it with --encoding, "
                "such as cp932 (Japanese), gbk (Chinese), cp1251 (Cyrillic) or cp1252 (Western)"
            )
        if decoded:
            return "utf-8"
        note(f"{self.name} is not UTF-8; reading it as Windows-1252 (--encoding names another)")
        return "cp1252"

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        """The text from its start, with every kind of line end as a newline."""
        text = io.TextIOWrapper(self.source.rewound(), self.encoding, "surrogateescape")
        try:
            yield text
        except UnicodeError as error:
            raise InputError(
                f"{self.name} is not valid {self.encoding} ({error}); it may be cut short"
            ) from None
        finally:
            if not text.closed:
                text.detach()

    def chunks(self) -> Iterator[tuple[int, str]]:
        """Chunks of whole lines, without the last line end, each after its first line's number."""
        number = 1
        begun: list[str] = []
        with self.open() as stream:
            while piece := stream.read(READ_SIZE):
                lines, ended, rest = piece.rpartition("\n")
                if sum(map(len, begun)) + (piece + "\n").find("\n") > LONGEST_LINE:
                    raise self.too_long(number)
                if ended:
                    chunk, begun = "".join([*begun, lines]), []
                    yield number, chunk
                    number += chunk.count("\n") + 1
                begun.append(rest)
        if any(begun):
            yield number, "".join(begun)

    def lines(self) -> Iterator[tuple[int, str]]:
        for number, chunk in self.chunks():
            yield from enumerate(chunk.split("\n"), number)

    def too_long(self, line: int) -> InputError:
        return InputError(
            f"{self.name}, line {line} is longer than the limit of {LONGEST_LINE:,} characters; "
            "the file may be damaged, or in another format"
        )

    def too_wide(self, line: int, limit: int) -> InputError:
        return InputError(
            f"{self.name}, line {line} has more than the limit of {limit:,} fields; "
            "the file may have lost its line ends, or be in another format"
        )

    def encoding_fault(self, text: str) -> str | None:
        """Why a piece of this text cannot be trusted, if a byte of it did not decode."""
        if text.isascii() or not (match := _UNDECODED_BYTE.search(text)):
            return None
        return (
            f"byte 0x{ord(match[0]) & 0xFF:02x} is not valid {self.encoding}; "
            "repair it, or name the file's encoding with --encoding"
        )


def field_overflow(text: str, delimiter: str, limit: int, quoted: str, start: int = 0) -> int:
    """Where the field after `limit` starts, or 0. Text that matches `quoted` holds no delimiter.

    Splitting the text to count its fields would take many times its size in memory.
    """
    if len(text) - start <= limit or text.count(delimiter, start) < limit:
        return 0
    mark = re.escape(delimiter)
    match = re.compile(f'(?:(?:[^"{mark}]++|{quoted})*+{mark}){{{limit}}}+').match(text, start)
    return match.end() if match else 0
