"""Text exports: a row for each sample, with whatever a device's software puts around it."""
