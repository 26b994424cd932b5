"""Building θ: for a sample, for a distribution, and smoothed."""
