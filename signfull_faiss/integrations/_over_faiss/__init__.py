"""Subclasses of the frameworks' own FAISS stores. Each needs that store's package."""
