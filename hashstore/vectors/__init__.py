"""Float vectors under Euclidean distance, cosine distance or inner product."""
