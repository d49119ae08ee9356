# @package _global_
description: The Ricker model fitted to simulated counts (r = 1.8, K = 100)
model: examples/ricker.py:ricker
fit:
  data: examples/simulated_counts.csv
  method: cls
  transform: sqrt
  time: Day
  columns: {N: Individuals}
  free: {r: 1.0, K: 100.0}
  bootstrap: 2000
