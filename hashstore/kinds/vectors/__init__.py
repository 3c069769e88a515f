"""Float vectors under Euclidean distance, cosine distance or inner product."""

from hashstore.kinds.description import Description, Flag

DESCRIPTION = Description(
    name="vectors",
    item_name="vector",
    index_class="hashstore.kinds.vectors.index.VectorIndex",
    column_names=r".*(vector|embedding)s?|vec|emb|features|descriptor",
    settings=(
        Flag("dim", int, "vectors of this dimension"),
        Flag("dtype", ("float32", "float16", "uint8"), "how vectors are stored"),
    ),
    metrics=("l2", "cosine", "ip"),
    tuning_options=(Flag("projection", str, "what the lattice hashes"),),
)
