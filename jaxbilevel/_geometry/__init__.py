"""The paper's geometry of one polyhedron: the fiber map, faces, labels and chambers."""
