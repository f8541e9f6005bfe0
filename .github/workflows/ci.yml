# The stages of .ci/run, side by side.
name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    name: ${{ matrix.stages }}
    runs-on: ubuntu-latest
    timeout-minutes: 30
    container:
      image: python:3.11-bookworm # .ci/run installs Debian's packages
      options: --init --hostname localhost # the tests' SLURM listens on the host's name, which must be loopback
    strategy:
      fail-fast: false
      matrix:
        stages:
          - test test-bounds
          - lint docs workflow
          - test-lowest
          - test-newest
          - services test-rest
    steps:
      - uses: actions/checkout@v5
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
          micromamba-binary-path: /usr/local/bin/micromamba
      - run: .ci/run ${{ matrix.stages }}
