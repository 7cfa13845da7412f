//! `fleet.toml`, as people mistype it and as their editors save it.

use harness::Key;
use harness::acme::{ALICE, Acme, ECHO, WEB1, WEB2};
use harness::store::REVISIONS;

#[test]
fn a_mistake_is_exit_2_with_its_line_and_nothing_is_published() {
    let (acme, node) = Acme::with_node();
    let (good, stored, key) = (acme.read("fleet.toml"), acme.store().entries(REVISIONS), Key::generate());
    acme.write("typo.toml", "module = 'builtin:echo'\n[grants]\nraed = ['/usr']");
    acme.write("text.toml", "module = 'text.wasm'");
    acme.write("text.wasm", "no module");
    acme.write("settings.toml", "module = 'builtin:tail'\nsettings.nonsense = 1");
    acme.write("outside.toml", "module = '../echo.wasm'");
    let deploy = |policy: &str| format!("[[deploy]]\nto = '**'\npolicy = '{policy}'");
    let allow = |last: &str| format!("[[allow]]\nfrom = '**'\nverbs = ['a']\n{last}");
    let member = |last: &str| format!("[members.new]\nkey = '{}'\n{last}", key.public);
    // Each mistake is on its text's last line.
    let tables = [
        (member("lables = {}"), "unknown key `lables`; did you mean `labels`?"),
        (member("labels.site = 'a b'"), "is no label's key or value"),
        (member("listens = 'maybe'"), "`listens` must be"),
        (member("key = 'again'"), "duplicate key"),
        (format!("[members.new]\nkey = '{}'", node.key().public), "duplicate key: acme.web.web1 has it too"),
        (format!("[members.'{WEB1}']"), "duplicate key"),
        (format!("[members.new]\nkey = '{}'", &key.public[..20]), "`key`"),
        (format!("[members.new]\nkey = '{}'", key.private()), "this line has a private key"),
        ("[members.acme.web.web2]".into(), "a name with dots needs quotes"),
        (allow("to = 'acme.wbe.*'"), "`acme.wbe.*` matches no member"),
        (allow("to = '**'\nwhere = 'site=fra'"), "matches no member"),
        (allow("to = '**'\nwhere = '!canray'"), "which no member has"),
        (allow("to = '**'\nwhere = ''"), "`where`"),
        (allow("to = “**”"), "typographic quotes"),
        (allow("to =\u{a0}'**'"), "invisible character"),
        ("[[allow]]\nfrom = '**'\nto = '**'\nverbs = ['a, b']".into(), "holds no comma"),
        ("[deploy]".into(), "begin each rule with [[deploy]]"),
        ("<<<<<<< HEAD".into(), "key"),
        (deploy("missing.toml"), "missing.toml"),
        (deploy("typo.toml"), "typo.toml:3: unknown key `raed`"),
        (deploy("text.toml"), "text."),
        (deploy("settings.toml"), "nonsense"),
        (deploy("outside.toml"), "is outside the fleet's folder"),
        (deploy("/etc/hostname"), "is outside the fleet's folder"),
    ];
    let refuses = |line: usize, cause: &str| {
        for command in ["fleet plan", "fleet apply"] {
            acme.ctl(command).exits(2).says(&format!("fleet.toml:{line}: ")).says(cause).never_shows(&key.private());
        }
    };
    for (table, cause) in tables {
        let text = format!("{good}\n{table}\n");
        acme.write("fleet.toml", &text);
        refuses(text.lines().count(), cause);
    }
    for (name, value, cause) in [
        ("fleet_version", "2", "fleet_version"),
        ("treshold", "1", "did you mean `threshold`?"),
        ("threshold", "2", "from 1 to the number of signers"),
        ("threshold", "0", "from 1 to the number of signers"),
        ("signers", "[]", "a fleet needs a signer"),
        ("signers", "['acme.admin.alcie']", "is no member"),
        ("signers", &format!("['{ALICE}', '{ALICE}']"), "listed twice"),
        ("expires_after", "'soon'", "`expires_after`"),
        ("revoked", "['nobody']", "`revoked`"),
    ] {
        acme.write("fleet.toml", &good);
        acme.set(name, value);
        refuses(1, cause);
    }
    acme.write("fleet.toml", good.replace("name = \"acme\"", "name = \"other\""));
    acme.apply().exits(2).says("fleet.toml is of the fleet other");
    acme.ctl("fleet apply --dir policies").exits(2).says("policies");
    assert_eq!(acme.store().entries(REVISIONS), stored);
}

#[test]
fn the_way_that_a_file_is_saved_changes_nothing_and_an_edit_keeps_it() {
    let (acme, _node) = Acme::with_node();
    acme.deploy("echo", ECHO);
    acme.append("# Größe “so”");
    acme.publish();
    let clean = acme.read("fleet.toml");
    acme.ctl(&format!("fleet remove {ALICE}x")).exits(2).says("has no member");
    acme.ctl(&format!("fleet remove {WEB1}")).exits(0);
    let edited = acme.read("fleet.toml");
    let ways: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.replace('\n', "\r\n").into(),
        |text| format!("\u{feff}{text}").into(),
        |text| format!("\u{feff}{text}").replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    for save in ways {
        acme.write("fleet.toml", save(&clean));
        acme.write("policies/echo.toml", save(ECHO));
        acme.ctl("fleet plan").exits(0).prints("says the same as revision 3");
        acme.ctl(&format!("fleet remove {WEB1}")).exits(0);
        assert_eq!(std::fs::read(acme.path("fleet.toml")).unwrap(), save(&edited));
    }
}

#[test]
fn edits_keep_every_comment_and_the_order() {
    let (acme, node) = Acme::with_node();
    let (alice, web1) = (acme.key().public, node.key().public);
    let written = format!(
        "# Ours.\nname = 'acme'   # short\nfleet_version = 1\nsigners = [\n  '{ALICE}', # the founder\n]\n\n\
         # Admins.\n[[allow]]\nverbs = ['*']\nfrom = 'acme.admin.*'\nto = '**'\n\n\
         # In the cellar.\n[members.'{WEB1}']\nkey = '{web1}' # since May\n\n\
         [members.'{ALICE}']\nlistens = false\nkey = '{alice}'\n\n# The end.\n"
    );
    acme.write("fleet.toml", &written);
    let keeps_all = || {
        let text = acme.read("fleet.toml");
        let mut lines = text.lines();
        assert!(written.lines().all(|line| lines.any(|own| own == line)), "{text}");
    };
    acme.admit(WEB2, "--label site=fra");
    keeps_all();
    let bob = acme.admit(harness::acme::BOB, "");
    acme.ctl(&format!("fleet remove {WEB2}")).exits(0);
    keeps_all();
    acme.publish();
    acme.ctl("fleet pull --dir elsewhere").exits(0);
    acme.write("elsewhere/echo.toml", ECHO);
    acme.write(
        "elsewhere/fleet.toml",
        acme.read("elsewhere/fleet.toml") + "[[deploy]]\npolicy = 'echo.toml'\nto = '**'",
    );
    acme.ctl(&format!("fleet remove {} --dir elsewhere", bob.name)).exits(0);
    acme.ctl("fleet apply -t 0s --dir elsewhere").exits(0);
    acme.write("echo.toml", "mine");
    acme.ctl("fleet pull").exits(3).says("echo.toml is in the way");
    std::fs::remove_file(acme.path("echo.toml")).unwrap();
    acme.ctl("fleet pull").exits(0);
    keeps_all();
    acme.ctl("fleet plan").exits(0).prints("says the same as revision 4");
}
