# @package _global_
description: Adult hosts in the first 49 days, with no wasps (Cronin et al. 2016, Fig. S8)
model: development_delay
params: {P0: 0}
steps: 49
observe: [{trajectory: {variables: [H4]}}]
figures:
  days: {kind: lines, x: time, dots: 1}
