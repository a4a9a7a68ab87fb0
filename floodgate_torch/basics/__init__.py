"""What every package needs: errors, limits, names, seeds, settings and the platform."""
