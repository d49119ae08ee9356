# @package _global_
defaults: [/published/ishii_shimada]
description: Which host wins, over starting numbers (Ishii & Shimada 2012, Fig. S1)
model: learning_parasitoid
grid:
  bean:
    cases:
      azuki: ${merge:${published.ishii_shimada.table_s1.azuki},${published.ishii_shimada.table_s2.br_08.azuki},{gamma:0.6}}
      black_eye: ${merge:${published.ishii_shimada.table_s1.black_eye},${published.ishii_shimada.table_s2.br_08.black_eye},{gamma:0.4}}
  wasp:
    cases: {no_wasp: {p0: 0}, learning_wasp: {p0: 12}}
  x0: {linspace: [1, 300, 256]}
  y0: {linspace: [1, 300, 256]}
steps: 500
observe: [outcome]
figures:
  map: {kind: heatmap, variable: outcome, x: x0, y: y0, row: wasp, col: bean}
