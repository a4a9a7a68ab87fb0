"""The method: passes over runs and over fresh points, and the intervals that follow from them."""
