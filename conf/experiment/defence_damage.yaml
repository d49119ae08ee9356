# @package _global_
description: Leaf damage to each morph against the frequency of hairy plants (Sato et al. 2017, Fig. 2a-b)
model: defence_polymorphism
params: {patches: 1}
grid:
  f0: {linspace: [0, 1, 101]}
steps: 0
observe: [damage_hairy, damage_glabrous]
figures:
  curves: {kind: lines, x: f0, hue: variable, label: share of leaf lost}
