"""All that likelihoods and methods know of each other."""
