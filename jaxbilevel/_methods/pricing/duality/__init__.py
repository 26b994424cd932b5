"""What the follower's dual gives without any pieces: zero-sum games, and bounds."""
