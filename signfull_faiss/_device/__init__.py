"""Exhaustive search inside XLA, over codes that stay on JAX's devices."""
