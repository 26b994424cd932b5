"""Methods for problems with `C`, `Q`, `R` or `d_price`, whose objective jumps at walls."""
