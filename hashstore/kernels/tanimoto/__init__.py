"""Kernels that only the Tanimoto metric needs. Its searches run in `kernels.hamming`."""
