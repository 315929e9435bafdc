"""Reads and checks the files, and sums up what they hold. It knows nothing of tracks."""
