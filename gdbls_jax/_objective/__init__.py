"""Sums of the loss and its derivatives: the only layer that evaluates the user's model."""
