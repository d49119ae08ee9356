# @package _global_
defaults: [/published/ishii_shimada]
description: The equilibria behind Fig. S1, and their basins, as the wasp learns more (Ishii & Shimada 2012)
model: learning_parasitoid
grid:
  bean:
    cases:
      azuki: ${merge:${published.ishii_shimada.table_s1.azuki},${published.ishii_shimada.table_s2.br_08.azuki}}
      black_eye: ${merge:${published.ishii_shimada.table_s1.black_eye},${published.ishii_shimada.table_s2.br_08.black_eye}}
  gamma: {linspace: [0, 1, 26]}
steps: 6000  # the runs for the basins arrive slowly for black_eye at gamma = 0.4
observe:
  - equilibria:
      # Wasps that meet no larvae just die, so the runs for the basins start with some.
      within: {X_a: [0, 450], Y_a: [0, 300], P_a: [0, 600], X_l1: [0, 900], Y_l1: [0, 900], X_l2: [0, 900], Y_l2: [0, 900], P_l: [0, 600]}
      starts: 256
      most: 12
figures:
  branches: {kind: branches, variable: [X_a_equilibrium, Y_a_equilibrium], x: gamma, col: bean}
