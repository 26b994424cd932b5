"""What all methods work with: tasks, their monitors, cells and slopes."""
