"""Where nights come from: Sleep-EDF, a folder, or the simulator."""
