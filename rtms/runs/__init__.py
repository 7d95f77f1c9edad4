"""The run folder, out and in."""
