"""The routes that need only products with A."""
