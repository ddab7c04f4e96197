"""A search that its caller steps: the state, and the machine that stops at every batch for its values."""
