# This workflow has not been run yet. It has only been checked with actionlint.
name: Test

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

defaults:
  run:
    shell: bash

jobs:
  test:
    name: ${{ matrix.os }} ${{ matrix.beside }}
    runs-on: ${{ matrix.os }}
    timeout-minutes: 120
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
        beside: [""]
        include:
          # It holds llvmlite to 0.44, whose LLVM reads an older dialect.
          - os: ubuntu-latest
            beside: numba==0.61.2
    env:
      OMP_NUM_THREADS: "1"
      PIP_NO_CACHE_DIR: "1" # On Linux torch brings several GB of CUDA, which would be stored twice.
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - name: Install at the pinned versions
        if: matrix.beside == ''
        run: python -m pip install --constraint requirements.txt --editable ".[dev]"
      - name: Install beside another package
        if: matrix.beside != ''
        run: python -m pip install "${{ matrix.beside }}" --editable ".[dev]"
      - name: Fit the demo, which must use the vector engine
        run: |
          python -m torchlsdem demo --out "$RUNNER_TEMP/demo"
          grep '"engine": "vector"' "$RUNNER_TEMP/demo/run.json"
      - name: Test
        run: python -m pytest --numprocesses=auto --dist=worksteal
