"""Sets of microstate maps: loading, projecting, fitting and grouping them."""
