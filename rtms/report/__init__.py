"""A run's report. Each section of the page has a module, and `page` puts them together."""
