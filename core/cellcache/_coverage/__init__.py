"""From discs, sectors and polygons to regions."""
