description: Waves of hosts and parasitoids
model: examples/lattice.py:model
steps: 200
observe: [{trajectory: {start: 50, stride: 50}}]
figures:
  waves: {cscale: log}
