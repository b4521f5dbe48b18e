"""From vectors and a recall to a filled table that is measured to reach it."""
