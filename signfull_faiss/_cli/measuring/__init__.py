"""Indexes side by side, for `signfull-faiss compare` and for bench/."""
