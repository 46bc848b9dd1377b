"""What goes into a solve: the checked input, and how its samples are cut into chunks."""
