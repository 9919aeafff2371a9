"""Which terms belong in the equation."""
