# @package _global_
description: Contest competition steadies host and parasitoid (Tuda & Iwasa 1998, Fig. 5)
model: contest_competition
grid:
  start:
    cases:
      scramble_only: {q0: 0}
      mixed: {q0: 0.03}
      contest_only: {q0: 1}
      mixed_with_weak_attack: {q0: 0.014, a: 0.0125}
steps: 60
figures:
  dynamics: {kind: lines, x: time, col: start, row: variable}
