"""Float vectors under Euclidean or cosine distance."""
