"""The kernels that a row meets on its way in."""
