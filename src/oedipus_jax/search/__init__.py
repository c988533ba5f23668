"""Searches for a sampling pattern, and the baselines to compare with."""
