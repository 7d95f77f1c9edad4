"""The steps of the analysis: one stateful class a file, beside its kernel."""
