# @package _global_
defaults: [/published/cronin]
description: A set found by search, in which only high variance persists (Cronin et al. 2016, Figs. S12 and S15)
model: development_delay
params: ${published.cronin.found_by_search}
grid:
  treatment:  # H1 fixed at 12 days, and H2 with a mean of 2.6 days and an SD of 1.45 or 0.4
    cases:
      found_by_search: {}
      high_variance: {tau_H1: 12, shape_H1: 0, shape_H2: 0.57865, rate_H2: 0.52461}
      normal_variance: {tau_H1: 12, shape_H1: 0, shape_H2: 7.6038, rate_H2: 6.89375}
observe: [{trajectory: {stride: 12}}, host_extinction, wasp_extinction]
figures:
  censuses: {kind: lines, variable: [H4, P2], x: time, hue: variable, row: treatment}
