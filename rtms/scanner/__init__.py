"""EEG inside an MR scanner: gradient and pulse correction, and the timing of volumes."""
