"""SIMD values for Numba, and the few operations that differ between CPUs.

instructions.py has one small class for each instruction set. Projecting, routing and refining all
use its dot product of bytes. The query is rounded to 16 bits and the sums are whole numbers, so
every instruction set gives the same result.
"""
