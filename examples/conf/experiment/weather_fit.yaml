description: The effect of rain, from simulated counts
model: examples/weather.py:model
fit:
  data: examples/data/weather_counts.csv
  method: cls
  transform: log
  time: year
  columns: {N: count}
  inputs: {rain: rain}
  free: {a: 0.5, b: 0.001, c: 0.5}
