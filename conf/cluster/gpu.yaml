# A job array on a GPU partition. Change any key on the command line, as in cluster.account=mine.
account: null
partition: gpu
tasks: 4
time: 120         # minutes, or "hours:minutes:seconds"
memory: 16G
cpus: 4
gpus: 1           # --gpus-per-node; a type may come first, as in "a100:1"
gres: null        # for sites that want --gres, such as "gpu:1"; one that names GPUs replaces gpus
setup: []         # shell lines to run first, such as "module load cuda"
sbatch: {}        # any other option, such as {qos: long, exclusive: true}
wait: true        # false: submit and return
requeues: 20      # how often a task may time out and go on
