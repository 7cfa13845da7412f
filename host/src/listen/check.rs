//! Finding what would stop a listener's start.

use std::path::Path;
use std::sync::Arc;

use super::fleet::check_deployed;
use super::loader::ConfigLoader;
use super::options::ListenOptions;
use crate::audit::AuditLog;
use crate::config::Config;
use crate::fleet::KeptFolder;
use crate::policy::Chain;
use crate::protocol::fleet::HeldRevision;
use crate::store::Store;

/// Needs no server, and makes neither the state folder nor the audit log.
pub async fn check(
    config: Config,
    options: &ListenOptions,
    fleet: Option<(KeptFolder, HeldRevision)>,
) -> anyhow::Result<Chain> {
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
    let loader = Arc::new(ConfigLoader::new(options, None));
    let loaded = loader.clone().load(config).await?;
    let Some((kept, held)) = fleet.filter(|_| options.sources.has_deployed) else { return Ok(loaded.chain) };
    let deploy = move || check_deployed(&loader, &kept, &held, &loaded.config).map(|it| loaded.chain.followed_by(&it));
    tokio::task::spawn_blocking(deploy).await?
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
