//! `remaphorectl init`, `whoami`, `peer` and `check`.

use std::fs;
use std::os::unix::fs::{MetadataExt, chown, symlink};

use harness::{Fleet, Folder, Key, Server};

#[test]
fn two_hosts_get_from_nothing_to_an_answered_ping_in_four_commands_each() {
    let (server, folder) = (Server::start(), Folder::new());
    let ctl = |host: &str, args: &[&str]| folder.remaphorectl(args).args(&["-c", host]).run().exits(0);
    let [a, b] = ["a", "b"].map(|name| {
        let config = format!("{name}/etc/remaphore.conf");
        let told = ctl(&config, &["init", "--server", &server.url(), "--destination", name]).stderr;
        let line = ctl(&config, &["whoami"]).out();
        assert!(told.contains(&format!("remaphorectl peer add '{}'", line.trim())));
        assert_eq!(fs::metadata(folder.path(&config)).unwrap().mode() & 0o777, 0o600);
        (config, line)
    });
    ctl(&a.0, &["peer", "add", &b.1]);
    ctl(&b.0, &["peer", "add", &a.1]);
    let _listener = folder.remaphore(&["-c", &b.0]).ready();
    assert_eq!(folder.remaphore(&["-c", &a.0, "-r"]).run().exits(0).out(), "b,NO_DATA\n");
    assert_eq!(ctl(&a.0, &["check"]).stderr, "");
}

#[test]
fn init_never_replaces_a_file_and_writes_none_that_is_wrong() {
    let folder = Folder::new();
    folder.write("taken.conf", "mine");
    symlink("nowhere", folder.path("link.conf")).unwrap();
    for name in ["taken.conf", "link.conf"] {
        folder.remaphorectl(&["init", "-c", name, "--destination", "a"]).run().exits(2).says("already exists");
    }
    for (flag, value, cause) in [
        ("--destination", "a b", "no spaces"),
        ("--destination", "a.*", "none of *"),
        ("--server", "http://user:hunter2@127.0.0.1:1", "nats://"),
        ("--server", "127.0.0.1:1\nsubject: x", "line break"),
        ("--subject", "a..b", "single dots"),
    ] {
        folder.remaphorectl(&["init", "-c", "new.conf", flag, value]).run().exits(2).says(cause).never_shows("hunter2");
    }
    assert_eq!(folder.read("taken.conf"), "mine");
    assert_eq!(fs::read_dir(folder.dir()).unwrap().count(), 2);
}

#[test]
fn whoami_prints_the_key_that_signs_each_verb() {
    let mut fleet = Fleet::new();
    let [daily, strong] = [(); 2].map(|()| Key::generate());
    fleet.nodes[0].edit(|config| {
        config.identities.clear();
        config.identity(&daily, "ping, status").identity(&strong, "deploy")
    });
    assert_eq!(fleet.ctl(&["whoami"]).exits(0).out(), format!("net.web1 {} [ping]\n", daily.public));
    assert_eq!(
        fleet.ctl(&["whoami", "--verbs", "ping,Deploy,status"]).exits(0).out(),
        format!("net.web1 {} [ping, status]\nnet.web1 {} [deploy]\n", daily.public, strong.public)
    );
}

#[test]
fn peer_add_and_remove_keep_every_other_byte() {
    let fleet = Fleet::new();
    let (key, path) = (Key::generate().public, &fleet.node().config_path);
    let plain = format!(
        "# top\n{}\n# end\n",
        fleet.node().config.to_string().replace("[ Peers ]", "[ Peers ] # who\n\t# admins")
    );
    let added = plain.replace("\n\n# end", &format!("\ndb.a {key} [ping, deploy]\n\n# end"));
    let encodings: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| [b"# Z\xfcrich\n", text.as_bytes()].concat(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
    ];
    for (encode, name) in encodings.into_iter().zip(["db.a", &key].into_iter().cycle()) {
        fs::write(path, encode(&plain)).unwrap();
        fleet.ctl(&["peer", "add", "db.a", &key, "ping", "Deploy"]).exits(0);
        fleet.ctl(&["peer", "add", &format!("db.a {key} [ping, deploy]")]).exits(0).says("already");
        assert_eq!(fs::read(path).unwrap(), encode(&added));
        let listed = format!("ops.admin {} [*]\ndb.a {key} [ping, deploy]\n", fleet.admin.key.public);
        assert_eq!(fleet.ctl(&["peer", "list"]).exits(0).out(), listed);
        fleet.ctl(&["peer", "remove", name]).exits(0);
        assert_eq!(fs::read(path).unwrap(), encode(&plain));
    }
    let no_peers = plain.split("\n\n[ Peers").next().unwrap();
    fs::write(path, no_peers).unwrap();
    fleet.ctl(&["peer", "add", "db.a", &key]).exits(0);
    assert_eq!(fs::read_to_string(path).unwrap(), format!("{no_peers}\n\n[ Peers ]\ndb.a {key} [ping]\n"));
}

#[test]
fn an_edit_replaces_the_file_whole_and_keeps_its_owner_mode_and_links() {
    let fleet = Fleet::new();
    let path = &fleet.node().config_path;
    fleet.chmod(path, 0o640);
    if rustix::process::geteuid().is_root() {
        chown(path, Some(1234), Some(4321)).unwrap();
    }
    symlink(path, fleet.path("link.conf")).unwrap();
    let (before, old) = (fs::metadata(path).unwrap(), fs::File::open(path).unwrap());
    let keys = [(); 12].map(|()| Key::generate().public);
    let adds = keys.each_ref().map(|key| fleet.remaphorectl(&["-c", "link.conf", "peer", "add", key, key]).spawn());
    adds.iter().for_each(|add| drop(add.wait().exits(0)));
    let after = fs::metadata(path).unwrap();
    assert_eq!((after.mode(), after.uid(), after.gid()), (before.mode(), before.uid(), before.gid()));
    assert!(keys.iter().all(|key| fleet.read(path).contains(key)), "an edit was lost");
    assert_eq!(std::io::read_to_string(old).unwrap(), fleet.node().config.to_string());
}

#[test]
fn a_wrong_peer_changes_nothing() {
    let fleet = Fleet::new();
    let (key, admin) = (Key::generate(), &fleet.admin.key.public);
    let two = format!("a {0} [ping]\nb {0} [*]", key.public);
    for (words, cause) in [
        (&["add", "db.a"][..], "its public key"),
        (&["add", "db.a", "0OIl"], "not 32 bytes"),
        (&["add", "db.a", &key.private()], "a private key"),
        (&["add", "db.a", "11111111111111111111111111111111"], "not a valid Ed25519"),
        (&["add", "db.*", &key.public], "none of *"),
        (&["add", &two], "one peer at a time"),
        (&["add", "other", admin, "ping"], "already that of ops.admin"),
        (&["remove", "ops.admn"], "`ops.admin`"),
    ] {
        fleet.ctl(&[&["peer"], words].concat()).exits(2).says(cause).never_shows(&key.private());
    }
    assert_eq!(fleet.read(&fleet.node().config_path), fleet.node().config.to_string());
}

#[test]
fn check_warns_and_fails_with_no_server() {
    let mut fleet = Fleet::on(vec![Server::builder().stopped()], 1);
    let clean = fleet.ctl(&["check", "--policy", "builtin:echo"]).exits(0).prints("0 warnings").prints("echo: ok");
    assert_eq!(clean.stderr, "");
    let manifest = fleet.write("typo.toml", "module = \"builtin:echo\"\nverb = [\"a\"]\n");
    fleet.ctl(&["check", "--policy", &manifest]).exits(2).says("typo.toml:2: unknown key `verb`");
    fleet.ctl(&["check", "--guard", "missing.wasm"]).exits(2).says("missing.wasm").says("No such file");
    let stateful = fleet.write("stateful.toml", "module = \"builtin:echo\"\n[grants]\nstate = true\n");
    fleet.ctl(&["check", "--policy", &stateful]).exits(0);

    let admin = fleet.admin.key.clone();
    fleet.nodes[0].edit(|config| config.add("alow_skew", "1s").peer("twin", &admin, "ping"));
    fleet.chmod(&fleet.node().config_path, 0o644);
    let warned = fleet.ctl(&["check"]).exits(0).prints("3 warnings");
    warned
        .says("world-readable")
        .says("duplicate peer key: ops.admin")
        .says("unknown key `alow_skew`")
        .says("`allow_skew`");
    fleet.nodes[0].edit(|config| config.set("allow_skew", "soon"));
    fleet.ctl(&["check"]).exits(2).says("not a duration");
}

#[test]
fn a_config_that_is_a_bind_mount_is_edited_in_place() {
    let (fleet, key) = (Fleet::new(), harness::Key::generate());
    let before = fleet.read("net.web1.conf");
    fleet.write("etc/remaphore.conf", "");
    // In namespaces of its own, so that it needs no root and leaves no mount.
    let edit = |options: &str, words: &[&str]| {
        let line = format!("mount -o {options} net.web1.conf etc/remaphore.conf && exec \"$@\" -c etc/remaphore.conf");
        let run = harness::Run::new("unshare").dir(fleet.dir()).args(&["-rm", "sh", "-c", &line, "sh"]);
        run.arg(harness::paths::remaphorectl()).args(words).run()
    };
    edit("bind", &["peer", "add", "ops.new", &key.public]).exits(0);
    assert_eq!(fleet.read("net.web1.conf"), format!("{before}ops.new {} [ping]\n", key.public));
    edit("bind,ro", &["peer", "remove", "ops.new"])
        .exits(3)
        .says("it is mounted read-only: edit it where it is mounted from");
    edit("bind", &["peer", "remove", "ops.new"]).exits(0);
    assert_eq!(fleet.read("net.web1.conf"), before);
}
