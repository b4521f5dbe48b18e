"""To and from FAISS's own indexes."""
