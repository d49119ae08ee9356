# @package _global_
defaults: [/published/ishii_shimada]
description: Each weevil's growth when rare, as the wasp learns more. What it gains over γ = 0 is due to learning
model: learning_parasitoid
grid:
  bean:
    cases:
      azuki: ${merge:${published.ishii_shimada.table_s1.azuki},${published.ishii_shimada.table_s2.br_08.azuki}}
      black_eye: ${merge:${published.ishii_shimada.table_s1.black_eye},${published.ishii_shimada.table_s2.br_08.black_eye}}
  gamma: {linspace: [0, 1, 51]}
steps: 3000
observe:
  - invasion: {invader: [X_l1, X_l2, X_l3, X_a], name: X_invasion}
  - invasion: {invader: [Y_l1, Y_l2, Y_l3, Y_a], name: Y_invasion}
figures:
  curves: {kind: lines, variable: [X_invasion, Y_invasion], x: gamma, hue: variable, col: bean}
