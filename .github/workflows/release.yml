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
    # The packages need a glibc as new as this system's, so it is older than CI's.
    runs-on: ubuntu-22.04
    timeout-minutes: 120
    # No cache: what ships is built from the sources alone.
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
          # `cargo install --git` cannot fetch from a shallow clone.
          fetch-depth: 0
      - name: Install Rust
        run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal --target wasm32-wasip1,wasm32-wasip2
      - run: cargo xtask dist
      - run: cargo xtask release-check
      - uses: actions/upload-artifact@v4
        with:
          name: packages
          path: target/dist/remaphore*
          if-no-files-found: error
