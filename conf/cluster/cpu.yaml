# A job array on a CPU partition. The keys are those of gpu.yaml.
account: null
partition: null
tasks: 8
time: 120
memory: 8G
cpus: 8
setup: []
sbatch: {}
wait: true
requeues: 20
