"""Thin adapters, for the libraries that force one. Each module needs its library installed."""
