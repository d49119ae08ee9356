# @package _global_
description: Parasitism before or after scramble competition (Tuda & Iwasa 1998, Fig. 6)
model: contest_competition
params: {q0: 0.014, a: 0.0125}
grid: {timing: [after_competition, before_scramble]}
steps: 60
figures:
  dynamics: {kind: lines, x: time, hue: timing, row: variable}
