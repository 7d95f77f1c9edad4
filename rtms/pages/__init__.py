"""Self-contained HTML pages of text, tables and figures. Whatever they are given stays text."""
