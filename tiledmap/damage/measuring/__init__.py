"""Measuring noise that touches every sample: its level, its correlation and how it grows."""
