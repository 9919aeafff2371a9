"""The filter's likelihood and its maximum."""
