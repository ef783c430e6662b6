"""Running a sensor while the data still come in."""
