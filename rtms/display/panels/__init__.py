"""One file a panel. `rtms.display.layout` gives each its place."""
