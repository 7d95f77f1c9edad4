"""Lab Streaming Layer: finding streams, reading them, the monitor and its outlets, and replay."""
