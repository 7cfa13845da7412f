# Checks every way to install, and keeps the packages as an artifact. It publishes nothing.
name: Release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

env:
  RUSTUP_TOOLCHAIN: "1.95"

jobs:
  packages:
    runs-on: ubuntu-24.04
    # The packages need a glibc as new as the one that they are built with, so it is older than CI's.
    container: ubuntu:22.04
    timeout-minutes: 120
    # No cache: what ships is built from the sources alone.
    steps:
      - name: Install what the container lacks
        run: apt-get update && apt-get install --yes build-essential ca-certificates curl git xz-utils
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
          # `cargo install --git` cannot fetch from a shallow clone.
          fetch-depth: 0
      - name: Install Rust
        run: |
          git config --global --add safe.directory '*'
          curl --fail --silent --show-error https://sh.rustup.rs --output /tmp/rustup.sh
          sh /tmp/rustup.sh -y --default-toolchain "$RUSTUP_TOOLCHAIN" --profile minimal --target wasm32-wasip1,wasm32-wasip2
          echo "$HOME/.cargo/bin" >> "$GITHUB_PATH"
      - run: cargo xtask dist
      - run: cargo xtask release-check
      - uses: actions/upload-artifact@v6
        with:
          name: packages
          path: target/dist/remaphore*
          if-no-files-found: error
