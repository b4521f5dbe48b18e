"""Vectors to batches of coded rows and back, and the training that this needs."""
