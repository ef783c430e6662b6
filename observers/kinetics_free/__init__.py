"""The parts of the observers that need no rate laws."""
