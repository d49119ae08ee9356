# @package _global_
defaults: [/published/cronin]
description: Probes of 912 parameter sets, and their principal components (Cronin et al. 2016, Figs. S9-S10)
model: development_delay
sample:
  method: lhs
  n: 912
  ranges: ${published.cronin.table_s2}
steps: 720
observe: [{probes: {start: 252, stride: 12}}, host_extinction, wasp_extinction]  # censuses 21 to 60
figures:
  components: {kind: components}
  correlations: {kind: sensitivity, variable: H4_log_sd}
