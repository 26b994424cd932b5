"""Pure JAX functions: no host callback, and no Python loop over points or costs."""
