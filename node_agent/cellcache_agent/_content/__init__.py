"""The bytes: fetching them from the origin, keeping them on disk, and serving them."""
