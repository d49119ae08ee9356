description: A population under two scenarios of rain (invented)
model: examples/weather.py:model
grid:
  climate:
    cases:
      present: {rain: {series: examples/data/rain.csv, time: year, column: present}}
      drying: {rain: {series: examples/data/rain.csv, time: year, column: drying}}
replicates: 2000
steps: 40
figures:
  scenarios: {band: [0.05, 0.95]}
