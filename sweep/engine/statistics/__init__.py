"""Statistics over a cell's replicates, added up a block of runs at a time so that memory stays bounded."""
