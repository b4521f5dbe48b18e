"""The kernels that a query meets."""
