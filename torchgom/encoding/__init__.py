"""From tables and arrays to tensors: the codebook and the response families."""
