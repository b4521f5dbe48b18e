"""The search kernels: route, scan, follow graph links and refine."""
