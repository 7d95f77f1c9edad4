"""Signal quality: bad samples, bad channels, artefacts and a stored ICA."""
