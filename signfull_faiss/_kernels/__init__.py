"""CPU kernels, in Numba. They know arrays alone, and check no bounds: their callers do."""
