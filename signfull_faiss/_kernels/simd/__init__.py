"""SIMD values for Numba, and the one instruction that differs between CPUs."""
