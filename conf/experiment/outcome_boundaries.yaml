# @package _global_
defaults: [outcome_map, _self_]
description: Where each host starts to win, as curves (Ishii & Shimada 2012, Fig. S1)
grid: {y0: null}
threshold: {parameter: y0, between: [1, 300], of: [outcome.X_only, outcome.Y_only]}
figures:  # on azuki beans the outcome is the same everywhere
  map: {kind: lines, variable: threshold, x: x0, y: null, hue: of, row: null, col: wasp, select: {bean: black_eye}}
