"""From a problem and its scenarios to one instance, and the way back."""
