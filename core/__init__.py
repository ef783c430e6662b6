"""What every other folder shares: errors, safe files, expressions, graphs and results."""
