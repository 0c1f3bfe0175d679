"""What every layer uses: errors, display, progress, limits and typing."""
