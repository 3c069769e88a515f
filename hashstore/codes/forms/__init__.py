"""Turns codes as people hold them into packed bytes.

`single` defines what every automatic form means and words every refusal. `bulk` converts
uniform runs quickly and declines whatever it is unsure of, which then goes through `single`
item by item. `named` holds the forms that cannot be recognised, and `batches` ties them together.
"""

from hashstore.codes.forms.batches import ItemError, as_codes, packed_chunks
from hashstore.codes.forms.named import FORMS
from hashstore.codes.forms.single import MAX_BITS, check_bits, pack_code, show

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
