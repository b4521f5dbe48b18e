"""The state of an index, and the one way to change it: prepare, publish, maintain."""
