"""From discs to regions."""
