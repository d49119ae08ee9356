# @package _global_
description: The stability of host and parasitoid at a fixed share of contest larvae (behind Tuda & Iwasa 1998, Fig. 5)
model: contest_competition
params: {genotypes: 1}
grid:
  q0: {linspace: [0, 1, 101]}
  a: {linspace: [0.005, 0.06, 111]}
observe:
  - equilibria: {within: {x: [0.5, 400], P: [0.5, 1000]}, most: 1, starts: 96, basins: false}
figures:
  map: {kind: heatmap, variable: equilibrium_growth, x: a, y: q0, contours: [0]}
