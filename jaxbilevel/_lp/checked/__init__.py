"""LPs whose answers are checked from their bases in extended precision, whoever solved them."""
