_target_: torchpet.Engine
chains: 16
warmup: auto
draws: null # for each chain; a number fixes the run's length
thin: auto
target_ess: 400
max_seconds: auto # stops only a run that is not converging; a number is a limit
max_gigabytes: 16 # of draws on disk; thin=auto keeps to it
