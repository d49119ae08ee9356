"""The other keys of a request: time steps, adaptive sweeps, derivatives, figures, devices and clusters."""
