description: Heather under good, fair and poor years (invented matrices)
model: examples/heather.py:model
params:
  A:
    series: [examples/data/heather_good.csv, examples/data/heather_fair.csv, examples/data/heather_poor.csv]
    resample: true
replicates: 5000
steps: 50
observe:
  - trajectory
  - lyapunov  # the stochastic log growth rate
  - time_to: {variable: plants, below: 10, name: scarce}
figures:
  stages: {variable: n, yscale: log, band: [0.05, 0.95]}
  runs: {variable: plants, yscale: log, band: [0.05, 0.95], runs: 20}
