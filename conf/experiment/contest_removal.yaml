# @package _global_
description: The stable q, and the time to q = 0.5, against removal (Tuda & Iwasa 1998, Fig. 3)
model: contest_competition
params: {P0: 0}
grid:
  removal: {linspace: [0, 0.95, 951]}
steps: 5000
observe: [stable_q, time_to_half]
figures:
  stable: {kind: lines, variable: stable_q, x: removal}
  time: {kind: lines, variable: time_to_half, x: removal, yscale: log, title: "Censored at 5,000 generations"}
