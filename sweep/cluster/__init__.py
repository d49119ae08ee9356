"""Running a sweep on SLURM as a job array. Each task computes one shard, and all of them fill one store."""
