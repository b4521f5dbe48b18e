"""The `signfull-faiss` command."""
