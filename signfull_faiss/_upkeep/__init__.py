"""What keeps an index's recall and speed as its rows change. It all happens inside the writes."""
