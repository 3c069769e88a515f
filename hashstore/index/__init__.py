"""What the three kinds of index share: keys, records, writes, iteration and maintenance."""
