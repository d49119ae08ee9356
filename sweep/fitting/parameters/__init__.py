"""The parameters that a fit estimates: their bounds and priors, and how they are shared or pooled between sites."""
