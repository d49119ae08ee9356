description: The leading eigenvalue of a random community, which passes 0 near sigma = 1 / sqrt(20 C)
model: examples/community.py:model
grid:
  C: [0.25, 1]
  sigma: {linspace: [0, 0.6, 25]}
replicates: 100
observe: [lyapunov]
figures:
  stability: {kind: lines, band: [0.05, 0.95]}
