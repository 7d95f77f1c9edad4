"""XDF, as LabRecorder writes it.

pyxdf loads whole streams into memory, and a night does not fit, so the chunks are read here.
"""
