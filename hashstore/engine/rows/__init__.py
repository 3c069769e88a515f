"""What a row stores, and how it is read back: its item, key, payload and serial."""
