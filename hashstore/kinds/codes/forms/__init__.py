"""Turns codes, in the forms that users have them, into packed bytes.

`single` defines what every automatic form means, and has the error messages. `bulk` quickly
converts many codes of one form. It declines whatever it is unsure of, which then goes through
`single` item by item. `named` has the forms that the caller must name, and `batches` ties them
together.
"""

from hashstore.kinds.codes.forms.batches import ItemError, as_codes, packed_chunks
from hashstore.kinds.codes.forms.named import FORMS
from hashstore.kinds.codes.forms.single import MAX_BITS, check_bits, pack_code, show

__all__ = [
    "FORMS",
    "MAX_BITS",
    "ItemError",
    "as_codes",
    "check_bits",
    "pack_code",
    "packed_chunks",
    "show",
]
