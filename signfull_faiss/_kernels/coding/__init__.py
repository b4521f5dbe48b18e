"""The kernels that encode, store and link vectors as they are added."""
