"""One index spread over the workers of a Dask cluster. Needs the `dask` extra."""

from hashstore.cluster.sharded import ShardedIndex

__all__ = ["ShardedIndex"]
