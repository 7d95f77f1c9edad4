"""Neurofeedback and closed loops: feedback against a baseline, sham, blocks and triggers."""
