//! The grants `read` and `write`.

use std::fs;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::Path;

use harness::{Fleet, paths};

use crate::{ListeningNode, write_probe};

/// Every entry below `folder`, with its content, time of change and number of links.
fn snapshot(folder: &Path) -> Vec<String> {
    let mut entries: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    entries.sort();
    let describe = |path: &Path| {
        let metadata = path.symlink_metadata().unwrap();
        let below = if metadata.is_dir() { snapshot(path) } else { Vec::new() };
        format!("{path:?} {:?} {:?} {} {below:?}", fs::read(path).ok(), metadata.modified(), metadata.nlink())
    };
    entries.iter().map(|path| describe(path)).collect()
}

/// Folder 0 is `drop`, under `write`, and folder 1 is `logs`, under `read`. `outside` is granted to nobody.
fn listen_with_folders(fleet: &Fleet) -> ListeningNode<'_> {
    fleet.write("outside/secret", "hidden");
    fleet.write("logs/app.log", "a line");
    fleet.mkdir("logs/old");
    let (drop, logs) = (fleet.mkdir("drop"), fleet.path("logs"));
    for folder in [&drop, &logs] {
        symlink("../outside", format!("{folder}/relative")).unwrap();
        symlink(fleet.path("outside"), format!("{folder}/absolute")).unwrap();
        symlink("../outside/secret", format!("{folder}/file")).unwrap();
    }
    ListeningNode::with_probe(fleet, &format!("grants = {{ read = ['{logs}'], write = ['{drop}'] }}"))
}

#[test]
fn a_policy_sees_each_folder_under_its_own_path() {
    let fleet = Fleet::new();
    let node = listen_with_folders(&fleet);
    assert_eq!(node.order("file"), format!("0,{};{};", fleet.path("drop"), fleet.path("logs")));
    assert_eq!(node.order(&format!("file std-read {}", fleet.path("logs/app.log"))), "0,a line");
    assert_eq!(node.ask("early", "file read 1:old/../app.log"), "0,a line");
    assert_eq!(node.order(&format!("file std-write {}", fleet.path("drop/new"))), "0,done");
    assert_eq!(node.order("file mkdir 0:sub ; file rename 0:new 0:sub/moved ; file read 0:sub/moved"), "0,written");
    assert_eq!(fleet.read("drop/sub/moved"), "written");
    assert_eq!(node.order("file remove 0:sub/moved ; file rmdir 0:sub"), "0,done");
    assert!(!fleet.has("drop/sub"));
}

#[test]
fn there_is_no_way_out() {
    let fleet = Fleet::new();
    let node = listen_with_folders(&fleet);
    let before = snapshot(&fleet.dir().join("outside"));
    assert_eq!(node.order("file symlink 0:own ../outside ; file write 0:mine"), "0,done");
    // Were they let through, all of these would lead to `outside`.
    fleet.mkdir("drop/old");
    symlink("../outside", fleet.path("logs/own")).unwrap();
    for folder in ["../outside", "relative", "absolute", "own", "old/../../outside", &fleet.path("outside")] {
        for place in [format!("0:{folder}"), format!("1:{folder}")] {
            for order in [
                "read PLACE/secret",
                "stat PLACE/secret",
                "write PLACE/secret",
                "truncate PLACE/secret",
                "touch PLACE/secret",
                "remove PLACE/secret",
                "list PLACE",
                "mkdir PLACE/new",
                "rename PLACE/secret 0:taken",
                "link PLACE/secret 0:taken",
                "rename 0:mine PLACE/planted",
            ] {
                node.fails(&format!("file {}", order.replace("PLACE", &place)), "not-permitted");
            }
        }
    }
    for order in ["read 0:file", "read 1:file", "write 0:file", "touch 0:file", "list 0:.."] {
        node.fails(&format!("file {order}"), "not-permitted");
    }
    assert_eq!(snapshot(&fleet.dir().join("outside")), before);
}

#[test]
fn nothing_changes_under_read() {
    let fleet = Fleet::new();
    let node = listen_with_folders(&fleet);
    let before = snapshot(&fleet.dir().join("logs"));
    assert_eq!(node.order("file write 0:mine"), "0,done");
    for action in ["write", "truncate", "overwrite", "append", "resize", "touch", "touch-open", "remove"] {
        node.fails(&format!("file {action} 1:app.log"), "not-permitted");
    }
    for order in [
        "create 1:new",
        "mkdir 1:new",
        "rmdir 1:old",
        "touch 1:.",
        "symlink 1:new app.log",
        "rename 1:app.log 1:new",
        "rename 1:app.log 0:taken",
        "rename 0:mine 1:app.log",
        "link 0:mine 1:new",
        // A second name in the writable folder would be a way to write to it.
        "link 1:app.log 0:alias",
    ] {
        node.fails(&format!("file {order}"), "not-permitted");
    }
    assert_eq!(snapshot(&fleet.dir().join("logs")), before);
}

#[test]
fn a_folder_stays_the_one_that_was_checked() {
    let fleet = Fleet::new();
    let node = listen_with_folders(&fleet);
    fs::rename(fleet.path("logs"), fleet.path("moved")).unwrap();
    symlink("outside", fleet.path("logs")).unwrap();
    node.fails("file read 1:secret", "no-entry");
    assert_eq!(node.order("file read 1:app.log"), "0,a line");
}

#[test]
fn a_grant_that_reaches_the_listeners_own_files_is_refused() {
    let mut fleet = Fleet::new();
    let credentials = fleet.write("secrets/user.creds", fleet.read("unchecked.creds"));
    fleet.nodes[0].edit(|config| config.set("credentials", &credentials));
    symlink(fleet.dir(), fleet.path("innocent")).unwrap();
    fleet.write("bin/react", "#!/bin/sh");
    fleet.write("lib/copy.wasm", fs::read(paths::guest("echo")).unwrap());
    let start = |grant: &str, folder: &str| {
        let path = fleet.dir().join(folder);
        fs::create_dir_all(&path).unwrap();
        let manifest = write_probe(&fleet, "policies/greedy", &format!("grants.{grant} = [{path:?}]"));
        let args = ["--policy", &manifest, "--policy", "lib/copy.wasm", "--state-dir", "var/state"];
        let args = [&args[..], &["--audit-log", "audit/log", "bin/react"]].concat();
        fleet.node().command(&args).env("XDG_CACHE_HOME", fleet.path("cache"))
    };
    fleet.mkdir("audit");
    for (grant, folder, cause) in [
        ("read", "/", "expose the config"),
        ("read", "", "expose the config"),
        ("read", "innocent", "expose the config"),
        ("read", "secrets", "expose the credentials"),
        ("read", "/proc", "own memory"),
        ("read", "/proc/self", "own memory"),
        ("read", "var", "the state"),
        ("write", "var/state", "the state"),
        ("write", "audit", "the audit log"),
        ("write", "policies", "change the policies"),
        ("write", "lib", "change the policies"),
        ("write", "cache", "change the compile cache"),
        ("write", "cache/remaphore", "change the compile cache"),
        ("write", "bin", "change the script"),
    ] {
        start(grant, folder).run().exits(2).says(&format!("greedy.toml:2: refusing to grant {grant}")).says(cause);
    }
    assert!(start("read", "policies").ready().is_running());
}

#[test]
fn a_link_hides_no_secret_and_no_folder_from_the_check() {
    let mut fleet = Fleet::new();
    let (credentials, [inbox, elsewhere]) =
        (fleet.write("secrets/user.creds", fleet.read("unchecked.creds")), ["inbox", "else"].map(|it| fleet.mkdir(it)));
    let (link, secrets) = (fleet.path("link.creds"), fleet.path("secrets"));
    symlink(credentials, &link).and_then(|()| symlink(elsewhere, fleet.path("inbox/out"))).unwrap();
    fleet.nodes[0].edit(|config| config.set("credentials", &link));
    for (grants, cause) in [
        (format!("grants.read = [{secrets:?}]"), "expose the credentials"),
        (format!("grants.write = [{inbox:?}]\ngrants.read = [\"{inbox}/out\"]"), "which a policy may rewrite"),
    ] {
        fleet.node().command(&["--policy", &write_probe(&fleet, "greedy", &grants)]).run().exits(2).says(cause);
    }
}

#[test]
fn no_policy_chooses_which_program_the_script_is() {
    let fleet = Fleet::new();
    let [early, _, late] = ["early", "bin", "late"].map(|name| fleet.mkdir(name));
    let path = format!("{early}:{}:{late}", fleet.path("bin"));
    fleet.executable("bin/react", "#!/bin/sh\nprintf real");
    let listen = |folder: &str, script: &str| {
        let manifest = write_probe(&fleet, "probe", &format!("verbs = ['go']\ngrants.write = ['{folder}']"));
        fleet.node().command(&["--policy", &manifest, script]).env("PATH", &path)
    };
    listen(&early, "react").run().exits(2).says("which script PATH leads to, unless you give the script's full path");
    listen(&late, "absent").run().exits(2).says("it would let the policy change the script");
    let indirect = fleet.executable("bin/indirect", &format!("#!{late}/sh\n"));
    listen(&late, &indirect).run().exits(2).says("the interpreter of a script");

    let command = format!("grants.commands.job = {{ argv = ['/bin/true'], env.PATH = '/bin:{late}' }}");
    let manifest = write_probe(&fleet, "paths", &format!("grants.write = ['{late}']\n{command}"));
    fleet.ctl(&["check", "--policy", &manifest]).exits(2).says("the programs on a granted command's PATH");

    // A folder that comes later may be granted, and is then never searched.
    let node = ListeningNode::from_run(&fleet, listen(&late, "react"));
    fleet.executable("late/react", "#!/bin/sh\nprintf planted");
    assert_eq!(node.ask("other", ""), "0,real");
    fs::remove_file(fleet.path("bin/react")).unwrap();
    assert_eq!(node.ask("other", ""), "-1,");
    node.listener.wait_log("cannot start the script react: no executable of that name is on PATH");
}
