"""Binary codes under Hamming or Tanimoto distance."""

from hashstore.kinds.description import Description, Flag

DESCRIPTION = Description(
    name="codes",
    item_name="code",
    index_class="hashstore.kinds.codes.index.CodeIndex",
    column_names=r".*(hash|hashes|fingerprints?)(value|hex|u?int|\d*)|codes?|hex|pdq|bits",
    settings=(
        Flag("bits", int, "codes of this width"),
        Flag("multi", bool, "a key holds many codes"),
    ),
    metrics=("hamming", "tanimoto", "jaccard"),
)
