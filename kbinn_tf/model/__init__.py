"""Systems and records as the user declares them. Nothing here imports TensorFlow."""
