# @package _global_
description: The frequency at which hairy plants settle, and how fast it is approached (Sato et al. 2017)
model: defence_polymorphism
# Plants do not crowd each other, so their numbers have no equilibrium. The frequency is their stable structure.
params: {patches: 1}
grid:
  c: {linspace: [0.1, 0.4, 61]}
steps: 500
observe: [{growth: {variable: [hairy, glabrous]}}]
figures:
  curves: {kind: lines, variable: [hairy_stable, damping_ratio, growth_rate], x: c, row: variable}
