# @package _global_
description: A host outruns an asexual parasitoid but not a sexual one (Casanovas et al. 2018)
model: coevolution
params: {Y0: 0, eta_p: 37, k_p: 0.11, a_p: 0.33}
grid:
  parasitoid:
    cases: {asexual: {G_p: 0}, sexual: {G_p: 0.01}}
observe: [{trajectory: {variables: [N, P, n, parasitism_p], stride: 25}}]
figures:
  dynamics: {kind: lines, x: time, hue: parasitoid, row: variable}
