"""Running a method, confirming its answer, and validating a decision."""
