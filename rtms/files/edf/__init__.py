"""EDF, EDF+, BDF and BDF+.

MNE's reader closes the gaps of a discontinuous file, and resamples mixed rates piece by piece,
with an artefact at every edge. Nights come in these formats, so they are read here.
"""
