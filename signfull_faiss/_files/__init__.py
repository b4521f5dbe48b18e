"""Files, knowing nothing of indexes: our container, durable writes, and readers of vectors."""
