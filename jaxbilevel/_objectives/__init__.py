"""What a decision leads to: the followers' answers, and θ of a sample or a distribution."""
