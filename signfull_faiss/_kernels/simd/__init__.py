"""SIMD values for Numba, and the few operations that differ between CPUs."""
