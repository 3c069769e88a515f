"""The hashes that `--encode` names, and how an index remembers its own."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from typing import Any

from hashstore import plumbing
from hashstore.cli.media import formats, hashes, pictures, texts
from hashstore.cli.media.files import Outcome
from hashstore.errors import FormatVersionError, InputError
from hashstore.io.reading.model import ENCODER_NOTE, Bad, Settings

# It makes no code. An index of sets that splits texts has it, with no need of a note.
SHINGLES = "shingles"
_USUAL_BITS = {"phash": 64, "dhash": 64, "pdq": 256, "simhash": 64}


@dataclass(frozen=True)
class Encoder:
    """A hash of one width. `encoding` is that of the text files, or None to guess it."""

    name: str
    bits: int
    encoding: str | None = None
    # Whether a picture gets a code for each turn. Such an index has `multi`, and no other has.
    with_variants: bool = False

    @classmethod
    def checked(
        cls, name: str, bits: int | None, encoding: str | None = None, multi: bool | None = None
    ) -> "Encoder":
        if name not in list(_USUAL_BITS):  # In a list, since a damaged name may be unhashable.
            raise FormatVersionError(f"the encoder {name!r} is unknown; upgrade hashstore")
        bits = bits or _USUAL_BITS[name]
        if name == "pdq" and bits != 256:
            raise InputError(f"pdq makes codes of 256 bits, not {bits}")
        if name in ("phash", "dhash") and (bits < 4 or math.isqrt(bits) ** 2 != bits):
            raise InputError(f"{name} makes a square number of bits, such as 64 or 256, not {bits}")
        return cls(name, bits, encoding, bool(multi) and name != "simhash")

    @classmethod
    def of(cls, index: Any, encoding: str | None = None) -> "Encoder | None":
        settings = Settings.of(index)
        if settings.splits_texts:
            return cls(SHINGLES, 0, encoding)
        name = settings.encoder
        return None if name is None else cls.checked(name, index.bits, encoding, index.multi)

    @property
    def reads_pictures(self) -> bool:
        return self.name not in ("simhash", SHINGLES)

    @property
    def keeps_text(self) -> bool:
        return self.name == SHINGLES

    @property
    def noun(self) -> str:
        return "picture" if self.reads_pictures else "text file"

    def require_libraries(self) -> None:
        """Raise an error if one is missing. Only the workers need to import them."""
        if self.reads_pictures and not all(map(find_spec, ("PIL", hashes.LIBRARIES[self.name]))):
            formats.pillow()
            hashes.library(self.name)

    def may_read(self, path: str) -> bool:
        """Whether a file of this name is worth opening."""
        suffix = os.path.splitext(path)[1].lower()
        return not suffix or (suffix in formats.SUFFIXES) == self.reads_pictures

    @property
    def hash_file(self) -> Callable[[str], Outcome]:
        """A function of a path. A worker that is sent it need not import this module."""
        if self.with_variants:
            return partial(pictures.hash_picture, self.name, self.bits, with_variants=True)
        if self.reads_pictures:
            return partial(pictures.hash_picture, self.name, self.bits)
        return partial(texts.hash_text_file, self.hash_text, self.encoding)

    @property
    def hash_text(self) -> Callable[[Any], int | str | Bad]:
        return texts.checked_text if self.keeps_text else partial(texts.hash_text, self.bits)

    def record_in(self, index: Any) -> None:
        with plumbing.editing_notes(index) as notes:
            if notes.setdefault(ENCODER_NOTE, self.name) != self.name:  # Another process was first.
                raise InputError(f"index {index.name!r} has encoder {notes[ENCODER_NOTE]}")
