defaults: [/published/cronin]
description: Which of Cronin et al.'s (2016) parameters the probes of three cages can tell (the counts are simulated)
model: examples/weevil_cages.py:model
params: {slots: 2}
fit:
  data: examples/data/weevil_cages.csv
  time: day
  series: cage
  columns: {weevils: weevils, wasps: wasps}
  time_step: 1
  start: 0
  method: abc
  statistics: [{probes: {start: 120}}]  # once the wasps are established
  simulations: 60000
  free:  # the ranges of Table S2
    fecundity: {prior: {uniform: "${published.cronin.table_s2.fecundity}"}}
    c: {prior: {uniform: "${published.cronin.table_s2.c}"}}
    b: {prior: {uniform: "${published.cronin.table_s2.b}"}}
    tau_H1: {prior: {uniform: "${published.cronin.table_s2.tau_H1}"}}
    tau_H2: {prior: {uniform: "${published.cronin.table_s2.tau_H2}"}}
    tau_H3: {prior: {uniform: "${published.cronin.table_s2.tau_H3}"}}
    tau_H4: {prior: {uniform: "${published.cronin.table_s2.tau_H4}"}}
    tau_P1: {prior: {uniform: "${published.cronin.table_s2.tau_P1}"}}
    shape_H1: {prior: {uniform: "${published.cronin.table_s2.shape_H1}"}}
    shape_H2: {prior: {uniform: "${published.cronin.table_s2.shape_H2}"}}
    shape_H4: {prior: {uniform: "${published.cronin.table_s2.shape_H4}"}}
    shape_P1: {prior: {uniform: "${published.cronin.table_s2.shape_P1}"}}
    rate_H1: {prior: {uniform: "${published.cronin.table_s2.rate_H1}"}}
    rate_H2: {prior: {uniform: "${published.cronin.table_s2.rate_H2}"}}
    rate_H4: {prior: {uniform: "${published.cronin.table_s2.rate_H4}"}}
    rate_P1: {prior: {uniform: "${published.cronin.table_s2.rate_P1}"}}
    span_1: {prior: {uniform: "${published.cronin.table_s2.span_1}"}}
    span_2: {prior: {uniform: "${published.cronin.table_s2.span_2}"}}
    span_3: {prior: {uniform: "${published.cronin.table_s2.span_3}"}}
    death_1: {prior: {uniform: "${published.cronin.table_s2.death_1}"}}
    death_2: {prior: {uniform: "${published.cronin.table_s2.death_2}"}}
    death_3: {prior: {uniform: "${published.cronin.table_s2.death_3}"}}
    k: {prior: {uniform: "${published.cronin.table_s2.k}"}}
    a: {prior: {uniform: "${published.cronin.table_s2.a}"}}
    B0: {prior: {uniform: "${published.cronin.table_s2.B0}"}}
figures:
  fit:  # the four parameters that the cages tell most of, four others, and every probe
    variable: [tau_H1, a, B0, k, rate_P1, rate_H4, shape_H2, c, weevils_log_mean, weevils_log_sd, weevils_power,
               wasps_log_mean, wasps_log_sd, wasps_power]
