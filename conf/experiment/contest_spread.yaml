# @package _global_
description: The contest type spreads with no parasitoid (Tuda & Iwasa 1998, Fig. 2)
model: contest_competition
params: {P0: 0}
grid: {q0: [0.03, 0.014]}
steps: 40
observe: [{trajectory: {variables: [H, q_mean]}}]
figures:
  dynamics: {kind: lines, x: time, col: q0, row: variable}
