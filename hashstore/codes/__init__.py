"""Binary codes under Hamming distance."""
