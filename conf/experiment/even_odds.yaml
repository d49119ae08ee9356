# @package _global_
defaults: [/published/ishii_shimada]
description: The learning that gives even odds of coexisting for 500 weeks, over attack rate
model: learning_parasitoid
params: {U: 0.3, noise: 0.5, cutoff: 1}  # as in `coexistence`
grid:
  bean:
    cases: ${published.ishii_shimada.table_s1}
  m: [0.4, 0.6, 0.8]
  a: {geomspace: [0.01, 2, 47], sets: [a_x, a_y]}
replicates: 200
steps: 500
threshold: {parameter: gamma, between: [0, 1], of: coexistence_time}
figures:
  curves: {kind: lines, variable: threshold, x: a, hue: m, col: bean, label: "γ for even odds"}
