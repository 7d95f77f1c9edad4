"""The papers' analyses across runs, subjects and modalities."""
