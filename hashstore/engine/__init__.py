"""What every kind of index shares. `kind` says what a kind provides, and `core` uses it."""
