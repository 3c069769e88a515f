"""What the kernels of every kind of index share: tables, keys, selection and sorting."""
