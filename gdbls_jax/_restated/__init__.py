"""Options that restate the problem as one that the solver knows, by `Problem.restated`."""
