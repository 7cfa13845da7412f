//! Loading a fleet's policies behind a listener's own. Each loads, or is refused, by itself.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;

use super::chain::Chain;
use super::load::{LoadedGrants, PolicyLoader};
use super::sources::ChainManifests;
use crate::manifest::{Bundle, Ceiling, Grants, Manifest};
use crate::protocol::fleet::ContentHash;
use crate::protocol::{Identities, wire};
use crate::sandbox::capability::{CommandsGrant, FilesGrant, ProtectedPaths};

/// No local policy's name can begin so. That keeps the state of the two apart.
const PREFIX: &str = "fleet/";

pub fn deployed_name(name: &str) -> String {
    format!("{PREFIX}{name}")
}

pub struct Deployment<'a> {
    loader: &'a mut PolicyLoader,
    identities: Option<&'a Identities>,
    /// With its folders.
    ceiling: Option<(Ceiling, Arc<FilesGrant>)>,
    before: LoadedGrants,
    pub chain: Chain,
    /// For each guard of the chain, a hash of its name and files, so that policies share it.
    guards: Vec<ContentHash>,
}

impl<'a> Deployment<'a> {
    pub fn new(
        loader: &'a mut PolicyLoader,
        ceiling: Option<Ceiling>,
        identities: Option<&'a Identities>,
    ) -> Result<Self> {
        let mut before = loader.loaded_grants.clone();
        let open = |ceiling: Ceiling| {
            // Otherwise one revision could replace a program, and the next one run it.
            CommandsGrant::load(&ceiling.grants, &mut before.protected);
            // Hosts may share a ceiling, and not have all its folders.
            let mut present = Grants { folders: ceiling.grants.folders.clone(), ..Grants::default() };
            present.folders.retain(|(folder, _)| folder.path.exists());
            let folders = FilesGrant::load_all(&[&present], None, &ProtectedPaths::default())?.remove(0);
            anyhow::Ok((ceiling, folders))
        };
        let ceiling = ceiling.map(open).transpose()?;
        Ok(Self { loader, identities, ceiling, before, chain: Chain::default(), guards: Vec::new() })
    }

    /// Blocks while it compiles. After an error, nothing has changed.
    pub fn add(&mut self, bundle: &Bundle) -> Result<()> {
        let mut manifests = ChainManifests::of_bundle(bundle)?;
        let (policy, _) = &mut manifests.policies[0];
        for (manifest, is_guard) in manifests.guards.iter_mut().map(|guard| (guard, true)).chain([(policy, false)]) {
            self.admit(manifest, is_guard)?;
            manifest.name.0 = deployed_name(&manifest.name.0);
        }
        let mut after = self.before.clone();
        let mut capabilities = self.loader.load_grants(&manifests, &mut after, self.identities)?;
        if let Some((ceiling, folders)) = &self.ceiling {
            // Again, now that they are open and no link can change.
            for (manifest, capabilities) in manifests.all().zip(&capabilities) {
                if !capabilities.files.lies_within(folders) {
                    return Err(ceiling.refusal(&manifest.name.1, "a folder"));
                }
            }
        }
        let own = capabilities.pop().expect("each manifest has its grants");
        let (mut chain, mut guards, mut places) = (self.chain.clone(), self.guards.clone(), Vec::new());
        for (manifest, capabilities) in manifests.guards.iter().zip(capabilities) {
            let module = bundle.module(manifest);
            let text = manifest.path.as_ref().map_or(&[][..], |path| &bundle.files[&*path.to_string_lossy()]);
            let hash = ContentHash::of(&[manifest.name.0.as_bytes(), text, module].map(wire::digest).concat());
            places.push(guards.iter().position(|known| *known == hash).unwrap_or(guards.len()));
            if !guards.contains(&hash) {
                chain.guards.push(self.loader.build(manifest, module, None, capabilities)?);
                guards.push(hash);
            }
        }
        let (manifest, _) = &manifests.policies[0];
        chain.policies.push(self.loader.build(manifest, bundle.module(manifest), Some(&places), own)?);
        (self.chain, self.guards, self.before) = (chain, guards, after);
        Ok(())
    }

    /// Comes before a folder is opened, so that an error tells the signers nothing of what lies outside the ceiling.
    fn admit(&self, manifest: &mut Manifest, is_guard: bool) -> Result<()> {
        let Some((ceiling, folders)) = &self.ceiling else { return Ok(()) };
        for (folder, place) in &manifest.grants.folders {
            let real = folder.path.ancestors().find_map(|above| above.canonicalize().ok());
            if !folders.covers(real.as_deref().unwrap_or(Path::new("/")), folder.writable) {
                let kind = if folder.writable { "write" } else { "read" };
                return Err(ceiling.refusal(place, format_args!("{kind} on {}", folder.path.display())));
            }
        }
        ceiling.admit(manifest, is_guard)
    }
}

/// Whether a policy would load on a node that has its folders and allows its grants. Blocks while it compiles.
pub fn check_bundle(loader: &mut PolicyLoader, mut bundle: Bundle) -> Result<()> {
    bundle.guards.iter_mut().chain([&mut bundle.policy]).for_each(|manifest| manifest.grants.folders.clear());
    Deployment::new(loader, None, None)?.add(&bundle)
}
