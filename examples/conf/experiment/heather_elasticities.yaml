description: Stochastic elasticities of heather under good, fair and poor years (invented matrices)
model: examples/heather.py:model
params:
  A:
    series: [examples/data/heather_good.csv, examples/data/heather_fair.csv, examples/data/heather_poor.csv]
    resample: true
steps: 2000
replicates: 8
observe: [growth]
derivatives: {of: growth_rate, to: A}
figures:
  matrix: {variable: growth_rate_elasticity}
