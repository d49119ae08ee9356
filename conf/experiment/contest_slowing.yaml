# @package _global_
description: Removal slows the spread of the contest type (Tuda & Iwasa 1998, Fig. 4)
model: contest_competition
params: {P0: 0}
grid: {removal: [0, 0.5, 0.8, 0.85, 0.9, 0.92]}
steps: 150
observe: [{trajectory: {variables: [q_mean]}}]
figures:
  dynamics: {kind: lines, x: time, hue: removal}
