# @package _global_
description: Parasitism and time to resistance, over host and parasitoid genetic variance
model: coevolution
params: {Y0: 0, eta_p: 37, k_p: 0.11, a_p: 0.33}
grid:
  G_p: {geomspace: [0.0001, 0.1, 64]}
  G_n: {geomspace: [0.0001, 0.1, 64]}
observe: [{mean: {variables: [parasitism_p], start: 45000}}, resistance_time]
figures:
  map: {kind: heatmap, variable: [parasitism_p_mean, resistance_time], x: G_n, y: G_p, col: variable}
