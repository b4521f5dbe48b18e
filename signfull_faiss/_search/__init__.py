"""Ways to answer a query: FastScan, Hamming candidates scored in JAX, or the vectors themselves."""
