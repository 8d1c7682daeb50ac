defaults:
  - data: file
  - simulation: phantom
  - operator: radon
  - reparametrization: softplus
  - prior: matern
  - likelihood: poisson
  - anatomy: default
  - sampler: hmc
  - engine: default
  - _self_
  - experiment: null
  # What an experiment sets for one prior or one sampler holds only while that one is chosen.
  - optional experiment/prior: ${experiment}_${prior}
  - optional experiment/sampler: ${experiment}_${sampler}
  - override hydra/job_logging: none

seed: 0 # of the chains; simulation.seed is that of a simulated scan's noise
device: cpu # or cuda, cuda:N
threads: null # null: this job's share of the cores
model_from: null # a run whose frozen hyperparameters are to be used
objective: ess_per_second # the figure that a sweeper is given

hydra:
  run:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}
  sweep:
    dir: runs/${now:%Y-%m-%d_%H-%M-%S_%f}
    subdir: ${job_name:}
  job:
    chdir: false
  output_subdir: null # torchpet writes .hydra/ itself, once it has accepted the input
