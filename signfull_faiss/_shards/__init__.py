"""An index in several files that share one training. Nothing here knows of Dask, which runs it."""
