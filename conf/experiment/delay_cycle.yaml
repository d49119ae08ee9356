# @package _global_
description: The daily course of the period-2 cycle, with dots at censuses (Cronin et al. 2016, Fig. S13)
model: development_delay
observe: [{trajectory: {start: 600}}]
figures:
  days: {kind: lines, x: time, hue: variable, dots: 12}
