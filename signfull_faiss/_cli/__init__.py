"""The `signfull-faiss` command, and the measuring harness that it shares with bench/."""
