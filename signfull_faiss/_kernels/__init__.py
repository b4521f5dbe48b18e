"""CPU kernels, in Numba. They take only arrays, and leave bounds checks to their callers.

ivf/ serves an index of single vectors, and maxsim/ one of many vectors a document. algebra.py and
quantizing.py encode vectors for both, and nearest.py compares a query with every row.

A "row" is a stored vector, known by its position in the index. A "list" is an inverted list.

Kernels cannot allocate. Python checks all that reaches them, except the numbers of rows and lists
in a mapped file, which the kernels check as they meet them. One test runs them with every index
checked. Their cache is keyed on every file in this folder.

Their threads come from our own pool, because Numba's are not safe both for forks and for concurrent
callers. NumPy's matrix products stay off the search path, because OpenBLAS's threads spin against
the others.
"""
