description: Enrichment turns an equilibrium into cycles
model: examples/enrichment.py:model
grid:
  K: {linspace: [1, 5, 201]}
dt: 0.5
steps: 6000
observe: [{min: {start: 5000}}, {max: {start: 5000}}, lyapunov]
figures:
  extremes: {variable: [N_min, N_max], hue: variable, label: prey}
  stability: {variable: lyapunov}
