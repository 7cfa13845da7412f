name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

concurrency:
  group: ci-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

env:
  RUSTUP_TOOLCHAIN: "1.95"

jobs:
  test:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
      - uses: actions/setup-node@v5
        with:
          node-version: 22
      - name: Install Rust
        run: >-
          rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
          --component clippy,rustfmt --target wasm32-wasip1,wasm32-wasip2
      - name: Check what the tests need from the system
        run: |
          # AppArmor on Ubuntu 24.04 lets only root mount in a user namespace.
          sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0
          unshare -rm true
          openssl version
      - name: Cache the tools
        uses: actions/cache@v5
        with:
          path: ~/.cache/remaphore-tools
          key: tools-ubuntu-24.04-${{ hashFiles('xtask/src/tools/**') }}
      - name: Cache the dependencies and their builds
        uses: actions/cache@v5
        with:
          path: |
            ~/.cargo/registry
            ~/.cache/remaphore-ci/target
          key: cargo-ubuntu-24.04-${{ env.RUSTUP_TOOLCHAIN }}-${{ hashFiles('**/Cargo.lock', 'Cargo.toml') }}
          restore-keys: cargo-ubuntu-24.04-${{ env.RUSTUP_TOOLCHAIN }}-
      - run: .ci/run
