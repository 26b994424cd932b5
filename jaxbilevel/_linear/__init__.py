"""Affine maps, half-spaces and scaling, on NumPy and JAX arrays alike."""
