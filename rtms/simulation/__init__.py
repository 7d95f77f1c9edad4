"""Simulated EEG with known labels, for the demo and the tests."""
