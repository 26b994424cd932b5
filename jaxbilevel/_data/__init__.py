"""Scenarios as users hand them over: arrays, data frames and tables with titles."""
