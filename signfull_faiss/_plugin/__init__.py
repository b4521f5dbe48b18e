"""What `signfull_faiss.plugin` adds to the `faiss` module."""
