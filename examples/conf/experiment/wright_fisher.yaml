description: The chance that a new mutant is fixed
model: examples/wright_fisher.py:model
grid:
  N: [50, 200]
  s: {linspace: [-0.02, 0.04, 13]}
replicates: 100000
steps: 20000
summary: true
observe: [fixed]
