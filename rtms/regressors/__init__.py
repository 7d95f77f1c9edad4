"""fMRI regressors from a stored run: a row a volume, plain and convolved with the HRF."""
