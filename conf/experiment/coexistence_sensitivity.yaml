# @package _global_
defaults: [/published/ishii_shimada]
description: Sobol indices of coexistence time over the intervals of Tables S1 and S2 (azuki, BR = 0.8)
model: learning_parasitoid
params: {noise: 0.5, cutoff: 1}
sample:
  method: saltelli
  n: 1024
  ranges: ${merge:${published.ishii_shimada.table_s1_intervals.azuki},${published.ishii_shimada.table_s2_intervals.br_08.azuki}}
replicates: 200  # so that chance adds little to the total indices
summary: true
observe: [coexistence_time]
figures:
  indices: {kind: sensitivity, variable: coexistence_time}
