"""The runs file, and runs read from it or held in memory."""
