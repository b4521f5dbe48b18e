"""Reaching a recall when an index is built, and keeping it as vectors come and go."""
