"""The benchmark code that `signfull-faiss compare` and bench/ share."""
