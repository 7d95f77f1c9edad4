"""The sleep stage, estimated live."""
