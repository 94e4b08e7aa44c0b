"""What files say of their axes, bands, place, times and missing values."""
