"""A system with its records, and a first idea of their sizes."""
