"""Clouds, haze and shadow: making them, and filling their holes from other dates."""
