description: Lotka-Volterra with lognormal error (the pelts that ship with it are simulated)
model: examples/lynx_hare.py:model
fit:
  data: examples/data/pelts.csv
  method: trajectory
  transform: log
  time: Year
  columns: {hare: Hare, lynx: Lynx}
  free: {alpha: 0.7, beta: 0.04, gamma: 0.7, delta: 0.04, hare0: 30, lynx0: 4}
