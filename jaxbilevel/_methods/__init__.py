"""The solution methods, and the functions that run them."""
