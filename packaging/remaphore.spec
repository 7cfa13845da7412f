# `cargo xtask dist` defines package_version, packaging (this folder) and tree (the files for /usr).

# The files are finished, and rpmbuild must not strip or otherwise change them.
%global __os_install_post %{nil}
%global debug_package %{nil}
%global _build_id_links none
# Every version of rpm reads gzip.
%global _binary_payload w9.gzdio
%global _buildhost localhost

Name: remaphore
Version: %{package_version}
Release: 1
Summary: Signed messages to a fleet, answered by sandboxed policies
License: (MIT OR Apache-2.0) AND LGPL-2.1-or-later
AutoReqProv: no
Recommends: ca-certificates

%description
remaphore sends Ed25519-signed messages over a NATS broker that it does not
trust. Each node keeps its own list of who may say what, and reacts with
WebAssembly policies or with scripts.

%install
cp -a '%{tree}' '%{buildroot}/usr'

%post -f %{packaging}/scripts/postinst

%preun -f %{packaging}/scripts/prerm

%postun -f %{packaging}/scripts/postrm

%files
/usr/bin/*
/usr/lib/systemd/system/*
/usr/lib/sysusers.d/*
/usr/share/bash-completion/completions/*
/usr/share/fish/vendor_completions.d/*
/usr/share/zsh/site-functions/*
/usr/share/man/man1/*
/usr/share/doc/remaphore
