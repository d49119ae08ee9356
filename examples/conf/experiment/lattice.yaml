description: Persistence rises with the lattice's size
model: examples/lattice.py:model
grid:
  size: [1, 4, 6, 8, 10, 12]
replicates: 200
steps: 500
observe: [persistence]
figures:
  size: {band: [0.25, 0.75], title: "Runs end at 500"}
