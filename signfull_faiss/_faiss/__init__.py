"""Conversion from FAISS indexes, and to them."""
