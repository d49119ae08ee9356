# @package _global_
description: Can each host invade the other? Growth when rare, beside the simulated outcome
model: learning_parasitoid
params: {U: 0.3, m: 0.8}
grid:
  gamma: {linspace: [0, 1.5, 76]}
  a: {geomspace: [0.05, 2, 80], sets: [a_x, a_y]}
steps: 3000
observe:
  - invasion: {invader: [X_l1, X_l2, X_l3, X_a], name: X_invasion}
  - invasion: {invader: [Y_l1, Y_l2, Y_l3, Y_a], name: Y_invasion}
  - outcome
figures:
  map: {kind: heatmap, variable: [X_invasion, Y_invasion, outcome], x: a, y: gamma, col: variable}
