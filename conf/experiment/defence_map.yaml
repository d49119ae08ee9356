# @package _global_
description: Where both morphs persist, over herbivory and the cost of defence (Sato et al. 2017, Fig. 3c)
model: defence_polymorphism
params: {patches: 1}
grid:
  c: {linspace: [0, 0.8, 256]}
  v: {linspace: [0, 3, 256]}
steps: 0
observe: [polymorphism, equilibrium]
figures:
  map: {kind: heatmap, variable: polymorphism, x: v, y: c, mark: {x: [2.07, 2.57, 2.72], y: [0.15, 0.22, 0.24]}}
