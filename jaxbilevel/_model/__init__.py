"""Problems, costs, risk measures and results: plain data that every other layer shares."""
