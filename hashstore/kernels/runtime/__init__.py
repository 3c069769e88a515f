"""Compiling, keeping and loading kernels, and the machine operations that numba lacks.

To run a kernel: `stand_ins` finds it, `loading` has `caching` read its `image` for one of the
`levels`, `executable` puts that in memory, and `calling` makes it a Python function.

To compile one: `workers` starts a `worker` process, where `compiling` joins numba's code to a
`wrapper`, and `linking` makes an image of the result. `building` does that for all kernels.

Where those cannot serve, `foreign` loads through LLVM, and `fallback` leaves everything to numba.
"""
