# @package _global_
description: Equilibria of the traits with both parasitoids present, over the clumping of attacks
model: coevolution
grid:
  k: {linspace: [0.05, 0.8, 31], sets: [k_p, k_y]}
observe:
  - equilibria:
      within: {n: [0.9, 3], y: [0.9, 3], N: [1, 1000], P: [0.0001, 20], Y: [0.0001, 40]}
      starts: 256
      most: 4
      basins: false
  - survivors
figures:
  branches: {kind: branches, variable: [n_equilibrium, P_equilibrium], x: k}
