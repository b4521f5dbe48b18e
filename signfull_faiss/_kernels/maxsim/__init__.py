"""The kernels of a multi-vector search.

32 of a query's vectors lie side by side in the SIMD lanes. So one load serves them all, and the
maximum over a document's tokens is a lane-wise maximum.
"""
