"""What comes out of a solve, in numbers and in words."""
