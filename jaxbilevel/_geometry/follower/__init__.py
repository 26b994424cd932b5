"""The follower's bases and pieces, for a sample or for every cost."""
