"""Open a file or standard input, undo gzip, and work out the encoding of text."""

import codecs
import gzip
import io
import re
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePath
from typing import IO, Any

from hashstore.cli.output import note
from hashstore.errors import InputError

HEAD_BYTES = 4096
BLOCK_BYTES = 1 << 20

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_FOREIGN_FORMATS = {
    b"PK\x03\x04": "a zip archive, such as .xlsx or .npz",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"PAR1\x15": "a Parquet file",
    b"SQLite format 3": "an SQLite database",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
    b"\xfd7zXZ": "compressed with xz",
    b"BZh91AY": "compressed with bzip2",
}
UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
_DECODED_NON_ASCII = re.compile("[^\x00-\x7f\udc80-\udcff]")


class _Rejoined(io.RawIOBase):
    """A pipe with the bytes that were taken from its start put back."""

    def __init__(self, head: bytes, rest: IO[bytes]) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self._head.read(len(buffer)) or self._rest.read(len(buffer))
        buffer[: len(data)] = data
        return len(data)


class Source:
    """The bytes of one input. Files that it opens are closed with `stack`."""

    def __init__(self, path: str, stack: ExitStack) -> None:
        self.name = "standard input" if path == "-" else path
        self.suffix = PurePath(path.lower().removesuffix(".gz")).suffix
        self._stack = stack
        self.stream: Any = sys.stdin.buffer
        if path != "-":
            self.stream = stack.enter_context(open(path, "rb"))  # noqa: SIM115
        self._rewindable = path != "-" and self.stream.seekable()
        self.head = self._peek()
        if self.head.startswith(b"\x1f\x8b\x08"):
            self.stream = stack.enter_context(gzip.GzipFile(fileobj=self.stream))
            self.head = self._peek()

    def _peek(self) -> bytes:
        head = self.stream.read(HEAD_BYTES)
        if self._rewindable:
            self.stream.seek(0)
        else:
            self.stream = io.BufferedReader(_Rejoined(head, self.stream))
        return head

    def temporary_file(self) -> IO[bytes]:
        return self._stack.enter_context(tempfile.TemporaryFile())

    def spool(self) -> Any:
        """What is left of the stream, as a temporary file."""
        copy = self.temporary_file()
        shutil.copyfileobj(self.stream, copy, BLOCK_BYTES)
        copy.seek(0)
        return copy

    def rewound(self) -> Any:
        """The stream at its start. A pipe is first copied to disk, so as to be read again."""
        if not self._rewindable:
            self.stream, self._rewindable = self.spool(), True
        self.stream.seek(0)
        return self.stream


class Text:
    """A source as text. Bytes that do not decode become lone surrogates: see `UNDECODED_BYTE`."""

    def __init__(self, source: Source, encoding: str | None) -> None:
        self.name, self.suffix, self._source = source.name, source.suffix, source
        marked = next((name for mark, name in _MARKS if source.head.startswith(mark)), None)
        self.encoding = marked or encoding or self._detect_encoding()

    def _detect_encoding(self) -> str:
        head = self._source.head
        for magic, description in _FOREIGN_FORMATS.items():
            if head.startswith(magic):
                raise InputError(f"{self.name} is {description}; unpack it, or save it as CSV")
        if b"\0" in head:
            even, odd = head[::2].count(0), head[1::2].count(0)
            if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
                return "utf-16-le" if odd > even else "utf-16-be"
            # Fixed-width exports pad text with zero bytes, but never at its very start.
            if b"\0" in head[:4] or re.search(b"[\x01-\x08\x0e-\x19]", head):
                raise InputError(
                    f"{self.name} is not text; name its format with --format fvecs or "
                    "--format bvecs, or its encoding with --encoding"
                )
        stream = self._source.rewound()
        decoder = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        undecoded = decoded = 0
        while block := stream.read(BLOCK_BYTES):
            if not (text := decoder.decode(block)).isascii():
                undecoded += len(UNDECODED_BYTE.findall(text))
                decoded += len(_DECODED_NON_ASCII.findall(text))
        undecoded += len(decoder.decode(b"", final=True))
        # Any real UTF-8 makes the rest damage: read as Windows-1252, its keys would be garbled.
        if decoded or not undecoded:
            return "utf-8"
        note(f"{self.name} is not UTF-8; reading it as Windows-1252 (--encoding names another)")
        return "cp1252"

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        """The text from its start, with every kind of line end as a newline."""
        text = io.TextIOWrapper(self._source.rewound(), self.encoding, "surrogateescape")
        try:
            yield text
        except UnicodeError as error:
            raise InputError(
                f"{self.name} is not valid {self.encoding} ({error}); it may be cut short"
            ) from None
        finally:
            if not text.closed:
                text.detach()

    def encoding_fault(self, text: str) -> str | None:
        """Why a piece of this text cannot be trusted, if a byte of it did not decode."""
        if text.isascii() or not (match := UNDECODED_BYTE.search(text)):
            return None
        return (
            f"byte 0x{ord(match[0]) & 0xFF:02x} is not valid {self.encoding}; "
            "repair it, or name the file's encoding with --encoding"
        )
