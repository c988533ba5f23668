"""Design and evaluation from end to end."""
