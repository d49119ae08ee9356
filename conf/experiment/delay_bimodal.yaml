# @package _global_
description: A bimodal H2 against a narrow one of the same mean (Cronin et al. 2016, Fig. S17)
model: development_delay
params: {tau_H1: 12, shape_H1: 0, k: 0.6128, bimodal: true}
grid:
  H2:  # at the control's rate, with a mean of 2.75 days
    cases:
      bimodal: {shape_H2: 2.7308, second_shape_H2: 34.6265}
      normal: {shape_H2: 18.6787, second_shape_H2: 18.6787}
observe: [{trajectory: {start: 540}}]
figures:
  days: {kind: lines, x: time, hue: variable, row: H2, dots: 12}
