"""Results for people: terminal table, figures and HTML."""
