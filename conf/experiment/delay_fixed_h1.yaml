# @package _global_
description: H1 fixed at its mean, and at 10.5 days, under both readings of extinction (Cronin et al. 2016)
model: development_delay
grid:
  H1:
    cases:
      gamma_distributed: {}
      fixed_at_mean: {tau_H1: 13.1423, shape_H1: 0}
      fixed_at_10.5: {tau_H1: 10.5, shape_H1: 0}
  extinction: [all_stages, adults]
observe: [{trajectory: {stride: 12}}, host_extinction, wasp_extinction]
figures:
  censuses: {kind: lines, variable: [H4, P2], x: time, hue: variable, row: H1, col: extinction}
