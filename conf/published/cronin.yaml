# @package published.cronin
# Cronin et al. (2016), Table S2: the ranges of the Latin hypercube.
table_s2:
  fecundity: [7, 16]
  c: [0.03, 0.06]
  b: [0.6, 1.2]
  tau_H1: [11, 15]
  tau_H2: [0.7, 1.5]
  tau_H3: [1.7, 3]
  tau_H4: [0.8, 1.5]
  tau_P1: [9, 12]
  shape_H1: [4, 8]
  shape_H2: [60, 76]
  shape_H4: [13, 22]
  shape_P1: [65, 77]
  rate_H1: [2, 4]
  rate_H2: [13.2, 17.8]
  rate_H4: [3, 5.5]
  rate_P1: [10.5, 20]
  span_1: [1.2, 2.2]
  span_2: [1.5, 4]
  span_3: [2, 4.5]
  death_1: [0.04, 0.1]
  death_2: [0.2, 0.32]
  death_3: [0.05, 0.12]
  k: [0.25, 1.2]
  a: [0.02, 0.1]
  B0: [50, 80]
# NOT the paper's: its own set is unpublished. This one was found by a search of those ranges for a set that shows all
# the behaviours of Figs. S12 to S17 (python -m replication.delay_behaviours adults).
found_by_search:
  fecundity: 15.634
  c: 0.053
  b: 0.736
  tau_H1: 11.087
  tau_H2: 1.497
  tau_H3: 1.829
  tau_H4: 1.343
  tau_P1: 10.947
  shape_H1: 7.667
  shape_H2: 71.978
  shape_H4: 13.315
  shape_P1: 74.205
  rate_H1: 2.808
  rate_H2: 15.861
  rate_H4: 5.499
  rate_P1: 10.502
  span_1: 1.577
  span_2: 1.5
  span_3: 2.475
  death_1: 0.086
  death_2: 0.221
  death_3: 0.105
  k: 0.9128
  a: 0.079
  B0: 50.002
  extinction: adults
