"""Saved models: what they hold, and their file."""
