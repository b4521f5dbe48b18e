"""One module for each study. Its `run` takes the names after `--only`, and yields tables."""
