# Builds the packages for x86_64 and aarch64, checks every way to install, and keeps the packages as an artifact.
# It publishes nothing.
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
    timeout-minutes: 150
    # No cache: what ships is built from the sources alone.
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
          # `cargo install --git` cannot fetch from a shallow clone.
          fetch-depth: 0
      - name: Install Rust
        run: >-
          rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal
          --target wasm32-wasip1,wasm32-wasip2,aarch64-unknown-linux-gnu
      - name: Install what the packages and their checks need
        run: |
          sudo apt-get update
          sudo apt-get install --yes rpm gcc-aarch64-linux-gnu libc6-dev-arm64-cross qemu-user \
            debootstrap debian-archive-keyring systemd-container
          # AppArmor on Ubuntu 24.04 gives only root any rights in a user namespace.
          sudo sysctl -w kernel.apparmor_restrict_unprivileged_userns=0
      - run: cargo xtask dist --arch aarch64
      # This builds the packages for x86_64.
      - run: cargo xtask release-check
      - uses: actions/upload-artifact@v6
        with:
          name: packages
          path: target/packages/
          if-no-files-found: error
