"""The presolve, and the polyhedron D that it leaves."""
