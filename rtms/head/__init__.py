"""Channel names, electrode positions and spherical splines."""
