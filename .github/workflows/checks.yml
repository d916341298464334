name: checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  nox:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        session: [lint, types, numpy, passes, sanitizer, docs, long, slow, array-api-strict, dask, distributed, s3, cupy, torch, jax, oldest, package]
        python: ["3.11"]
        include:
          - { session: pythons-3.12, python: "3.12" }
          - { session: pythons-3.13, python: "3.13" }
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: pip install nox
      - run: nox -s ${{ matrix.session }}
