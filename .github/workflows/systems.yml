# The commands of docs/how-to/install.md, on each system and both stacks.
name: systems

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, ubuntu-24.04-arm, macos-latest, windows-latest]
        python: ["3.11", "3.12"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
      # One command a step, since PowerShell only reports the last one's failure.
      - run: python -m pip install --no-deps -r requirements.txt
      - run: python -m pip install --no-deps --no-build-isolation --editable .
      - name: Fit a study, in the system's own code page
        run: python -m calib fit beijing --seed 1
      - run: python -m playwright install --with-deps chromium
      - name: Test
        run: python -m pytest -n 2 --dist loadfile
        env:
          PYTHONUTF8: "1"
      - name: Test a fit on workers against a known posterior
        run: python -m pytest -m thorough tests/platforms
