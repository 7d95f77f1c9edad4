"""What every layer shares: types, limits, errors and the handling of text."""
