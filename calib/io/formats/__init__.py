"""From a file of any format, or an object in memory, to a grid of cells."""
