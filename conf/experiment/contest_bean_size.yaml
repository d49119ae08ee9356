# @package _global_
description: The stable q over bean size and removal (Tuda & Iwasa 1998, Fig. 7)
model: contest_competition
grid:
  bean_size: [1, 1.5, 2, 3, 5]
  removal: {linspace: [0, 0.96, 481]}
steps: 0
observe: [stable_q]
figures:
  stable: {kind: lines, x: removal, hue: bean_size}
