name: checks

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  make:
    name: make ${{ matrix.target }}, Python ${{ matrix.python }}
    runs-on: ubuntu-latest
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        python: ["3.11"]
        target: [lint, test, test-slow, test-stand-in, test-oldest, test-docs, test-wheel, docs]
        include:
          # The newest JAX needs Python 3.12 or later.
          - {python: "3.13", target: test}
          - {python: "3.13", target: test-second-isa}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: make ${{ matrix.target }}
