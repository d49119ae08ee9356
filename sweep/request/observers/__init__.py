"""Reading `observe:`. An observer pairs what the device keeps with the variables that the host makes of it."""
