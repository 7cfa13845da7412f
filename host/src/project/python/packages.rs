//! Finding a Python project's installed packages, and checking them against its requirements.txt.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::{env, fs};

use crate::os::file;
use crate::project::folders::Project;
use crate::terminal::{Exit, Outcome};

/// The `site-packages` of the project's own virtual environment, or else of the active one.
pub fn find(project: &Project) -> Outcome<Option<PathBuf>> {
    let own = [".venv", "venv"].map(|name| project.folder.join(name));
    let active = env::var_os("VIRTUAL_ENV").and_then(|path| fs::canonicalize(path).ok());
    let found = own.into_iter().chain(active).find_map(|venv| Some((site_packages(&venv)?, venv)));
    let mut requirements = Vec::new();
    read_requirements(&project.folder.join("requirements.txt"), &mut Vec::new(), &mut requirements, project);
    let Some((packages, venv)) = found else { return Ok(None) };

    // One that is not installed at all fails where it is imported, and may be only a developer's tool.
    for (name, version) in installed(&packages) {
        // Several lines may name a package, each for another platform or Python.
        let wanted: Vec<_> = requirements.iter().filter(|requirement| requirement.name == name).collect();
        if wanted.is_empty() || wanted.iter().any(|requirement| requirement.allows(&version)) {
            continue;
        }
        let (venv, versions) = (venv.strip_prefix(project.folder).unwrap_or(&venv).display(), &wanted[0].versions);
        return Err(Exit::Usage(format!(
            "requirements.txt asks for {name}{versions}, but {venv} has {version}. Run:\n  \
             {venv}/bin/pip install -r requirements.txt"
        )));
    }
    Ok(Some(packages))
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

/// A venv that was made again with a newer Python keeps the older one's folder.
fn site_packages(venv: &Path) -> Option<PathBuf> {
    let folders = entries(&venv.join("lib")).map(|python| python.join("site-packages"));
    folders.filter(|folder| folder.is_dir()).max_by_key(|folder| folder.metadata().and_then(|it| it.modified()).ok())
}

fn installed(packages: &Path) -> BTreeMap<String, String> {
    let package = |path: PathBuf| {
        let (name, version) = path.file_name()?.to_str()?.strip_suffix(".dist-info")?.rsplit_once('-')?;
        Some((normal_name(name), version.to_owned()))
    };
    entries(packages).filter_map(package).collect()
}

fn normal_name(name: &str) -> String {
    name.to_lowercase().replace(['_', '.'], "-")
}

struct Requirement {
    name: String,
    /// Such as `>=2,<3`.
    versions: String,
}

impl Requirement {
    fn parse(line: &str) -> Option<Self> {
        let line: String = line.split([';', '\\']).next()?.split(" --").next()?.split_whitespace().collect();
        let (name, rest) = line.split_at(line.find(|c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c))?);
        let versions = rest.split_once(']').map_or(rest, |(_extras, versions)| versions).trim_matches(['(', ')']);
        versions
            .starts_with(['=', '<', '>', '~', '!'])
            .then(|| Self { name: normal_name(name), versions: versions.into() })
    }

    fn allows(&self, version: &str) -> bool {
        self.versions.split(',').all(|bound| allows(bound, version))
    }
}

fn read_requirements(path: &Path, seen: &mut Vec<PathBuf>, found: &mut Vec<Requirement>, project: &Project) {
    let Some(real) = path.canonicalize().ok().filter(|real| !seen.contains(real)) else { return };
    seen.push(real);
    project.depends_on([path]);
    for line in String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).lines() {
        let line = line.split('#').next().unwrap_or_default().trim();
        match ["--requirement", "--constraint", "-r", "-c"].iter().find_map(|option| line.strip_prefix(option)) {
            Some(other) => {
                let other = file::folder_of(path).join(other.trim_start_matches([' ', '=']));
                read_requirements(&other, seen, found, project);
            }
            None => found.extend(Requirement::parse(line)),
        }
    }
}

/// The numbers of a version, and what follows them, such as `rc1`.
fn split(version: &str) -> (Vec<u64>, &str) {
    let version = version.split('+').next().unwrap_or_default().trim_start_matches('v');
    let (numbers, suffix) =
        version.split_at(version.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(version.len()));
    (numbers.split('.').filter_map(|number| number.parse().ok()).collect(), suffix)
}

/// Whether `version` meets one bound, such as `>=2.1`.
fn allows(bound: &str, version: &str) -> bool {
    let wanted = bound.trim_start_matches(['=', '<', '>', '~', '!']);
    let operator = &bound[..bound.len() - wanted.len()];
    let ((have, have_suffix), (want, want_suffix)) = (split(version), split(wanted));
    let first = |numbers: &[u64], count| Vec::from_iter((0..count).map(|at| numbers.get(at).copied().unwrap_or(0)));
    let shares = |count| first(&have, count) == first(&want, count);
    // Before a release come its previews, and after it its corrections.
    let stage = |suffix: &str| (suffix.starts_with("post"), suffix.is_empty(), suffix.to_owned());
    let length = have.len().max(want.len());
    let order = (first(&have, length), stage(have_suffix)).cmp(&(first(&want, length), stage(want_suffix)));
    let is_same = if want_suffix == "*" { shares(want.len()) } else { order == Ordering::Equal };
    match operator {
        "==" | "===" => is_same,
        "!=" => !is_same,
        "~=" => order.is_ge() && shares(want.len().saturating_sub(1)),
        ">=" => order.is_ge(),
        "<=" => order.is_le(),
        ">" => order.is_gt(),
        "<" => order.is_lt(),
        _ => wanted.is_empty(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_allows_some_versions() {
        for (line, allowed, refused) in [
            ("Some_Name==2.1", "2.1.0", "2.1.1"),
            ("some.name [socks] == 2.1.* ; python_version > '3'", "2.1.9", "2.10"),
            ("some-name==2.1 --hash=sha256:00 \\", "2.1+local", "2.1rc1"),
            ("some-name>=2.9,<3", "2.10", "3.0"),
            ("some-name>=2.9", "2.9.post1", "2.9rc1"),
            ("some-name~=1.4.2", "1.4.7", "1.5.0"),
            ("some-name (>1,!=1.5,<=2)", "2", "1.5"),
        ] {
            let requirement = Requirement::parse(line).unwrap();
            let meets = |version| requirement.allows(version);
            assert_eq!((&*requirement.name, meets(allowed), meets(refused)), ("some-name", true, false), "{line}");
        }
        for line in ["", "some-name", "some-name @ https://example.com/a.zip", "./folder", "--no-index"] {
            assert!(Requirement::parse(line).is_none(), "{line}");
        }
    }
}
