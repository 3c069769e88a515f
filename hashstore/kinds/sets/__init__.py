"""Sets, and texts as sets of shingles, under Jaccard distance and containment."""

from hashstore.kinds.description import Description, Flag

DESCRIPTION = Description(
    name="sets",
    item_name="set",
    index_class="hashstore.kinds.sets.index.SetIndex",
    column_names=r"item|texts?|contents?|body|documents?|sets?|members|tokens",
    settings=(
        Flag("words", int, "texts, as their runs of this many words (shingles: 5 by default)"),
        Flag("characters", int, "texts, as their runs of this many characters"),
    ),
)
