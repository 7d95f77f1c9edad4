"""Recordings on disk, read in pieces."""
