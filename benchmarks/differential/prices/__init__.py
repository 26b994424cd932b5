"""The kinds, the oracle and the check of x for problems with `C`, `Q`, `R` or `d_price`."""
