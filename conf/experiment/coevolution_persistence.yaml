# @package _global_
description: Which parasitoid persists, over the genetic variance of the host and of the sexual one
model: coevolution
grid:
  G_y: {geomspace: [0.00001, 0.1, 64]}
  G_n: {geomspace: [0.00001, 0.1, 64]}
observe: [survivors]
figures:
  map: {kind: heatmap, x: G_n, y: G_y}
