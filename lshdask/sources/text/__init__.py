"""From bytes to lines and numbers."""
