"""From bytes to rows and columns, whatever they mean."""
