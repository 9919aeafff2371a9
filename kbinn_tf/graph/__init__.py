"""The user's functions as TensorFlow graphs, with their Jacobians."""
