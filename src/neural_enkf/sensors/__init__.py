"""What a sensor reads of a member, its faults, and its measured readings."""
