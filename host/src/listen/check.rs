//! Finding what would stop a listener's start.

use std::path::Path;
use std::sync::Arc;

use super::loader::ConfigLoader;
use super::options::ListenOptions;
use crate::audit::AuditLog;
use crate::config::Config;
use crate::policy::Chain;
use crate::store::Store;

/// Needs no server, and makes neither the state folder nor the audit log.
pub async fn check(config: Config, options: &ListenOptions) -> anyhow::Result<Chain> {
    options.state_dir.as_deref().map_or(Ok(()), Store::check)?;
    check_apart(&config, options)?;
    if let Some(log) = &options.audit_log {
        // The state folder is made first, with those above it.
        let is_made = options
            .state_dir
            .as_ref()
            .zip(log.parent())
            .is_some_and(|(state, folder)| state.starts_with(folder) && folder != "" && !folder.exists());
        if !is_made {
            AuditLog::check(log)?;
        }
    }
    Ok(Arc::new(ConfigLoader::new(options, None)).load(config).await?.chain)
}

/// Entries that were added to one of the listener's other files would ruin it.
pub fn check_apart(config: &Config, options: &ListenOptions) -> anyhow::Result<()> {
    let Some(log) = &options.audit_log else { return Ok(()) };
    let place = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
    let database = options.state_dir.as_deref().map(Store::file);
    for (what, path) in [
        ("config", Some(&config.path)),
        ("credentials file", config.connection.credentials.as_ref()),
        ("state database", database.as_ref()),
    ] {
        anyhow::ensure!(
            path.is_none_or(|path| place(path) != place(log)),
            "--audit-log {} is the {what}",
            log.display()
        );
    }
    Ok(())
}
