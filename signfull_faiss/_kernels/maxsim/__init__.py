"""The kernels of a multi-vector search. The query's vectors lie side by side in the SIMD lanes."""
