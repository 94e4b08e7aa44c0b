"""Filling the holes of one date from other dates. Start with `step`."""
