"""Several dates of one place: folders and cubes, on one grid, with their masks."""
