"""Any objects, under a distance function that the user supplies."""

from hashstore.kinds.description import Description, Flag

DESCRIPTION = Description(
    name="objects",
    item_name="object",
    index_class="hashstore.kinds.objects.index.ObjectIndex",
    column_names=r"object|item|text|string|value|word",
    tuning_options=(
        Flag("pivots", int, "the number of pivots"),
        Flag("levels", int, "levels of the hierarchy"),
        Flag("max_calls", int, "a budget of calls"),
    ),
    needs_distance=True,
)
