# @package _global_
description: More variable H2 durations, at the same mean, end the cycle (Cronin et al. 2016, Fig. S14)
model: development_delay
params: {k: 0.6625}
grid:
  H2:
    cases:
      shape_67: {}
      shape_20: {shape_H2: 20, rate_H2: 4.0579}
      shape_8: {shape_H2: 8, rate_H2: 1.6232}
      shape_2: {shape_H2: 2, rate_H2: 0.40579}
observe: [{trajectory: {start: 600}}]
figures:
  days: {kind: lines, x: time, hue: variable, row: H2, dots: 12}
