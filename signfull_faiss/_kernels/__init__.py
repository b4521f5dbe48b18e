"""CPU kernels, in Numba. They take only arrays, and leave bounds checks to their callers.

A "row" is a stored vector, known by its position in the index. A "list" is an inverted list.
"""
