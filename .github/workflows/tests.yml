name: tests

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1"
  workflow_dispatch:

permissions:
  contents: read

env:
  PYTEST_ADDOPTS: -W error::DeprecationWarning -W error::PendingDeprecationWarning -W error::FutureWarning

jobs:
  readme:
    name: The README's tests (${{ matrix.os }}, Python ${{ matrix.python }})
    if: github.event_name != 'schedule'
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        python: ["3.11", "3.15"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - run: git config --global core.autocrlf false # The sample files must keep their bytes.
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install ".[test]"
      - run: python -m pytest
        env:
          PYTHONUTF8: "1" # The tests read the manual, which is UTF-8.

  pre-releases:
    name: Pre-releases of Numba and NumPy
    if: github.event_name == 'schedule' || github.event_name == 'workflow_dispatch'
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.15"
      - run: python -m pip install ".[test]"
      - run: python -m pip install --pre --upgrade numba llvmlite numpy
      - run: python -m pip list
      - run: python -m pytest
