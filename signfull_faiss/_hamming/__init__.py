"""The paper's index: a FAISS binary index gives Hamming candidates, and JAX scores them."""
