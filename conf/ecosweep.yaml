# The root of every request. An experiment, a cluster profile and overrides are laid over it.
defaults:
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

# The store records the request, so Hydra keeps no folders of its own, except a multirun's and its launcher's.
hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    dir: results/multirun/${now:%Y-%m-%d_%H-%M-%S}
    subdir: .
  job:
    chdir: false
