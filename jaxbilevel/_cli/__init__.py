"""The command line. Commands import JAX when they run, so that help is instant."""
