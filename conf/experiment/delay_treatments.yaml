# @package _global_
description: High against normal variance in H2, with H1 fixed (Cronin et al. 2016, Figs. S15-S16)
model: development_delay
params: {tau_H1: 12, shape_H1: 0}
grid:
  variance:  # a mean of 2.6 days, with an SD of 1.45 or 0.4
    cases:
      high_variance: {shape_H2: 0.7056, rate_H2: 0.57931}
      normal_variance: {shape_H2: 9.272, rate_H2: 7.6125}
  k: [0.9128, 0.6128]
observe: [{trajectory: {start: 540}}]
figures:
  days: {kind: lines, x: time, hue: variable, row: variance, col: k, dots: 12}
