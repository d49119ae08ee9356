# @package _global_
description: How much hosts fluctuate in generations 40-200, over attack rate and starting q
model: contest_competition
grid:
  q0: {geomspace: [0.0001, 0.9, 512]}
  a: {linspace: [0.005, 0.06, 512]}
steps: 200
observe: [{sd: {variables: [H], start: 40}}, {final: {variables: [q_mean]}}]
figures:
  map: {kind: heatmap, variable: [H_sd, q_mean_final], x: a, y: q0, col: variable}
