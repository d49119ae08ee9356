description: Blowflies in several cages that share a death rate (the counts that ship with it are simulated, of one cage)
model: examples/cages.py:model
fit:
  data: examples/data/flies.csv
  time: day
  series: set
  columns: {N: count}
  start: 0
  gaps: bridge
  transform: sqrt
  interval: robust
  free:
    P: {start: 3, by: series}
    N0: {start: 600, by: series}
    delta: 0.2
