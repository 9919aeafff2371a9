"""The Keras mean and covariance networks."""
