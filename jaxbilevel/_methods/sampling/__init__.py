"""The Monte-Carlo method."""
