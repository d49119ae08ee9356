name: GPU

# Started by hand, since a runner with a GPU has to be paid for or provided.
on:
  workflow_dispatch:
    inputs:
      runner:
        description: The label of a Linux runner that has an NVIDIA GPU
        type: string
        required: true
      cuda:
        description: cuda12 is for a V100, or a driver before 580
        type: choice
        options: [cuda13, cuda12]
        default: cuda13

permissions:
  contents: read

jobs:
  gpu:
    runs-on: ${{ inputs.runner }}
    timeout-minutes: 90
    defaults:
      run:
        shell: bash # which, when it is named, fails a step if any command of a pipeline fails
    steps:
      - uses: actions/checkout@v6
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: nvidia-smi
      - run: python tasks.py install-base
      - run: .venv/bin/python -m pip install -q -c constraints.txt -e ".[$CUDA]"
        env:
          CUDA: ${{ inputs.cuda }}
      - run: .venv/bin/python -m sweep check-gpu | tee -a "$GITHUB_STEP_SUMMARY"
      - run: .venv/bin/python -m benchmarks.gpu | tee -a "$GITHUB_STEP_SUMMARY"
