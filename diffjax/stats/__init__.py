"""Group studies."""
