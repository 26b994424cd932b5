"""Polyhedral work on the host, in float64: presolve, pieces, faces and chambers."""
