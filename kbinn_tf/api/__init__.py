"""What a program calls: identify, simulate and their results."""
