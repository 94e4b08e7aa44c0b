"""Clouds, haze and shadow: making them, finding them, and filling their holes from other dates."""
