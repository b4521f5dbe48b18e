"""Where rows live: in FAISS's binary indexes, or in our lists of blocks."""
