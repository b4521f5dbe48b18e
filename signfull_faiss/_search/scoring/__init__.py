"""Pure JAX functions of arrays. Nothing here knows about encoders, stores or ids."""
