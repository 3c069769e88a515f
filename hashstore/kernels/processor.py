"""What this processor offers. Kernels never ask; only the planner's costs depend on it."""

from functools import cache

from llvmlite import binding


@cache
def has_wide_vectors() -> bool:
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:  # LLVM cannot tell on every platform.
        return False
