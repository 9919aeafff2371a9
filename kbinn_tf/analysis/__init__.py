"""What a fit means: intervals, identifiability, model checks and the result."""
