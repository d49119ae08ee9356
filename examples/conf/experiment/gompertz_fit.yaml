description: Process noise and observation error, from simulated counts
model: examples/gompertz.py:model
fit:
  data: examples/data/birds.csv
  method: mle
  prediction: filter
  transform: log
  time: year
  columns: {N: count}
  free: {a: 0.4, c: 0.5, sigma: 0.3}
