"""Documents in SQLite, with an index beside them as a cache. The frameworks' stores sit on this."""
