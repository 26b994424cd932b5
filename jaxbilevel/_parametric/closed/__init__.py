"""Pieces for a follower whose cost holds x, or whose prices the leader cares for."""
