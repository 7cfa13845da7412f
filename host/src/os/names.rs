//! Looking up host names in a static program.

/// Keeps a static glibc to the sources that are built into it. For any other in `/etc/nsswitch.conf`, it would load
/// a module of the host's glibc, and may crash on one of another version. Call it before any thread starts.
pub fn use_only_files_and_dns() {
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    {
        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const libc::c_char, sources: *const libc::c_char) -> libc::c_int;
        }
        // SAFETY: it is declared as in <nss.h>, and only reads the two strings.
        unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
    }
}
