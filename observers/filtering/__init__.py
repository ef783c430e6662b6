"""The parts of the Kalman filters."""
