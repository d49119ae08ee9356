"""The counts that are fitted: series by site and time. Nothing here knows of likelihoods or methods."""
