"""Observed counts, as fits and the observer `log_likelihood` read them: their times, inputs and observation error."""
