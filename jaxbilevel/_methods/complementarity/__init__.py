"""The search by complementarity, on the user's own rows, with no big M and no box."""
