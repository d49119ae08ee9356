# @package _global_
description: The frequency a year on, with and without diet choice (Sato et al. 2017, Fig. 3b)
model: defence_polymorphism
grid:
  beetle:
    cases: {diet_choice: {}, no_diet_choice: {h: 1, e: 1}}
  f0: {linspace: [0.05, 0.95, 19]}
replicates: 100
steps: 1
observe: [final]
figures:
  change: {kind: points, variable: frequency_final, x: f0, hue: beetle, diagonal: true, label: frequency a year later}
