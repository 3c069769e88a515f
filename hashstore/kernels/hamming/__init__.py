"""Kernels for binary codes: searching, joining and hashing."""
