# @package _global_
description: Attractors and Lyapunov exponents over the attack rate, for hosts that do not evolve
model: contest_competition
params: {genotypes: 1}
grid:
  q0: [0, 0.05, 1]
  a: {linspace: [0.001, 0.03, 600]}
steps: 5000
precision: float64
observe: [{orbit: {variables: [H], samples: 100}}, lyapunov, period]
figures:
  diagram: {kind: points, variable: [H_orbit, lyapunov], x: a, col: q0, row: variable}
