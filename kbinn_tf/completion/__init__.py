"""What the data can add to a model, and a model from the data alone."""
