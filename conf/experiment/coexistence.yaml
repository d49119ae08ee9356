# @package _global_
defaults: [/published/ishii_shimada]
description: Coexistence time over attack rate and learning (Ishii & Shimada 2012, Fig. S2)
model: learning_parasitoid
# The paper gives neither the size of the noise nor a rule for extinction. These two are assumptions.
params: {U: 0.3, noise: 0.5, cutoff: 1}
grid:
  bean:
    cases: ${published.ishii_shimada.table_s1}
  m: [0.4, 0.6, 0.8]
  gamma: {linspace: [0, 1, 11]}
  a: {geomspace: [0.01, 2, 47], include: [0], sets: [a_x, a_y]}  # 0 is no parasitoid
replicates: 1000
steps: 500
observe: [coexistence_time]
figures:
  panels:
    {kind: lines, variable: coexistence_time, x: a, hue: gamma, row: bean, col: m, baseline: 0,
     title: "Mean ± SEM; a = 0 is no parasitoid"}
  map: {kind: heatmap, variable: coexistence_time, x: a, y: gamma, row: bean, col: m, baseline: 0}
