"""Finding the best parameter values in each of many cells at once. See docs/decisions.md#how-the-search-works.

Every stage works on all the cells together, so that one round of it fills the device. A cell's course depends only on
its own runs: the search's random numbers are the same for every cell.
"""
