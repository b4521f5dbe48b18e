"""Searching FastScan stores, through the compiled kernels."""
