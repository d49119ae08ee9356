# @package _global_
description: The rarer morph is the fitter (Sato et al. 2017, Fig. 3a)
model: defence_polymorphism
params: {patches: 1}
grid:
  f0: {linspace: [0, 1, 101]}
steps: 0
observe: [fitness_hairy, fitness_glabrous]
figures:
  curves: {kind: lines, x: f0, hue: variable, label: relative fitness}
