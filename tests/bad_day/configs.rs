//! Configs as people save and type them, and patterns that they mistype.

use harness::{Fleet, Key, Message, Run};

/// Every setting differs from its default, so that a line which is not read shows.
fn clean_config(fleet: &Fleet, first: &Key) -> String {
    let (own, admin) = (&fleet.node().key, &fleet.admin.key);
    format!(
        "server: {}\ncredentials: {}\nsubject: site\ndestination: net.web1\nallow_skew: 10m\ndefault_identity: {}\n\n\
         [ Identities ]\n{} {} [ping]\n{} {} [ping]\n\n[ Peers ]\nops.admin {} [ping, deploy]\n",
        fleet.servers[0].url(),
        fleet.path("unchecked.creds"),
        own.public,
        first.public,
        first.private(),
        own.public,
        own.private(),
        admin.public,
    )
}

fn each_line(text: &str, change: impl Fn(&str) -> String) -> Vec<u8> {
    text.lines().flat_map(|line| (change(line) + "\n").into_bytes()).collect()
}

fn each_setting(text: &str, change: impl Fn(&str, &str) -> String) -> Vec<u8> {
    each_line(text, |line| line.split_once(": ").map_or(line.into(), |(key, value)| change(key, value)))
}

fn utf16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(order).collect()
}

fn forms(text: &str) -> Vec<(&'static str, Vec<u8>)> {
    let windows = format!("\u{feff}# Zürich\n{text}").replace('\n', "\r\n");
    let replaced = |from: &str, to: &str| text.replace(from, to).into_bytes();
    vec![
        ("clean", text.into()),
        ("a byte-order mark", format!("\u{feff}{text}").into()),
        (
            "two files joined, each with a mark",
            format!("\u{feff}{}", text.replace("[ Peers", "\u{feff}[ Peers")).into(),
        ),
        ("UTF-16 from Windows", utf16(&windows, u16::to_le_bytes)),
        ("big-endian UTF-16", utf16(&windows, u16::to_be_bytes)),
        ("UTF-16 with no mark", utf16(text, u16::to_le_bytes)),
        ("UTF-32", windows.chars().flat_map(|char| u32::from(char).to_le_bytes()).collect()),
        ("CRLF", replaced("\n", "\r\n")),
        ("CR", replaced("\n", "\r")),
        ("CRLF converted twice", replaced("\n", "\r\r\n")),
        ("no last newline", text.trim_end().into()),
        ("an end-of-file mark", format!("{text}\x1a").into()),
        (
            "Latin-1 comments",
            text.lines().flat_map(|line| [line.as_bytes(), b" # Z\xfcrich \x85\n"].concat()).collect(),
        ),
        ("tabs", replaced(" ", "\t")),
        ("aligned columns", replaced(" ", "     ")),
        ("no-break spaces", replaced(" ", "\u{a0}")),
        ("zero-width spaces", replaced(" ", "\u{200b} \u{200b}")),
        ("indented, with trailing space", each_line(text, |line| format!("  \t{line} \t"))),
        ("a comment on every line", each_line(text, |line| format!("{line}# not [this]: \"one\""))),
        (
            "tight",
            text.replace(": ", ":").replace("[ ", "[").replace(" ]", "]").replace(", ", ",").replace(" [", "[").into(),
        ),
        ("a space before the colon", each_setting(text, |key, value| format!("{key} : {value}"))),
        ("double quotes", each_setting(text, |key, value| format!("{key}: \"{value}\""))),
        ("single quotes", each_setting(text, |key, value| format!("'{key}': '{value}'"))),
        ("typographic quotes", each_setting(text, |key, value| format!("{key}: “{value}”"))),
        (
            "quoted columns",
            text.replace("ops.admin", "\"ops.admin\"").replace("ping, deploy", "\"ping\", \"deploy\",").into(),
        ),
        ("capital keys", each_setting(text, |key, value| format!("{}: {value}", key.to_uppercase()))),
        (
            "other capitals",
            text.replace("Peers", "PEERS")
                .replace("Identities", "identities")
                .replace("deploy", "Deploy")
                .replace("nats:", "NATS:")
                .replace(": 10m", ": 10 M")
                .into(),
        ),
    ]
}

#[test]
fn every_form_gives_what_the_clean_one_does() {
    let fleet = Fleet::new();
    let (tap, script) = (fleet.tap(), fleet.script("echo $REMAPHORE_DESTMATCH"));
    tap.subscribe("site.*");
    for (name, bytes) in forms(&clean_config(&fleet, &Key::generate())) {
        println!("{name}");
        let listener = fleet.remaphore(&["-c", &fleet.write("typed.conf", bytes), "-o", &script]).ready();
        assert_eq!(listener.log().lines().count(), 1, "{name}");
        for verb in ["other", "deploy"] {
            let old = Message::new(verb).at(harness::now_ns() - 60_000_000_000);
            tap.publish("site.all", old.asking().sign(&fleet.admin.key));
        }
        listener.wait().exits(0).says("from ops.admin: verb not allowed: `other` is not in [ping, deploy]");
        let reply = &tap.collect(3)[2];
        assert_eq!(
            (reply.message().text(), reply.signer()),
            ("0,net.web1\n".into(), fleet.node().key.public.clone()),
            "{name}"
        );
    }
}

fn send_with(fleet: &Fleet, config: impl AsRef<[u8]>) -> Run {
    fleet.write("typed.conf", config);
    fleet.remaphore(&["-c", "typed.conf", "-s"])
}

#[test]
fn what_may_be_a_mistake_is_named_with_its_line() {
    let (fleet, first) = (Fleet::new(), Key::generate());
    let (text, secret) = (clean_config(&fleet, &first), first.private());
    for (from, to, status, complaint) in [
        ("allow_skew", "alow_skew", 0, "5: unknown key `alow_skew` is skipped; did you mean `allow_skew`?"),
        ("allow_skew", "allow-skew", 0, "did you mean `allow_skew`?"),
        ("destination", "destinaton", 2, "did you mean `destination`?"),
        ("subject: ", "subject = ", 0, "3: this line is skipped; write it as `subject: <value>`"),
        ("subject: site", "subject:", 0, "3: `subject` has no value"),
        ("subject: site", "subject: \"site", 0, "3: the `\"` is taken as part of the subject"),
        ("subject: site", "subject: site;", 0, "3: the `;` is taken as part of the subject"),
        ("net.web1", "net.web1 // the first", 0, "4: a destination is one name"),
        ("net.web1", "net.web1;", 0, "4: the `;` is taken as part of the destination"),
        ("subject: site", "subject: ｓｉｔｅ", 0, "3: the subject holds the full-width `ｓ`"),
        ("net.web1", "net.*", 0, "4: a destination that holds `*` matches nothing"),
        ("10m", "10", 2, "5: allow_skew: `10` is not a duration"),
        ("[ Peers ]", "[ Peer ]", 2, "12: unknown section `Peer` is skipped"),
        ("[ Identities ]", "[ Identites ]", 2, "did you mean `Identities`?"),
        ("[ Peers ]", "[ Peers ]\nsubject: other", 2, "13: `subject` must stand above the first section"),
        ("ops.admin", ";ops.admin", 0, "13: this peer still counts: only `#` starts a comment"),
        ("ops.admin", "//ops.admin", 0, "13: this peer still counts: only `#` starts a comment"),
        ("ops.admin", "ops.admin:", 0, "13: the `:` is taken as part of the destination"),
        ("ping, deploy", "ping deploy", 0, "13: the verb `ping deploy` is taken as written"),
        ("ping, deploy", "ping, \"deploy", 0, "13: the verb `\"deploy` is taken as written"),
        ("ping, deploy", "ping] [deploy", 0, "13: the verb `ping] [deploy` is taken as written"),
        ("[ping, deploy]", "[ping, deploy", 2, "13: a peer's line must be"),
        (&secret, &Key::generate().private(), 2, "9: the private key does not belong to the public key"),
        (&secret, &secret[..80], 2, "9: the private key is not 64 bytes"),
        (&secret, &format!("{}\n{}", &secret[..40], &secret[40..]), 2, "9: an identity's line must be"),
        (&fleet.admin.key.public, &secret, 2, "13: this line has a private key"),
    ] {
        send_with(&fleet, text.replace(from, to))
            .run()
            .says(complaint)
            .says("typed.conf:")
            .exits(status)
            .never_shows(&secret[..20]);
    }
}

#[test]
fn a_value_in_a_legacy_code_page_is_refused_and_not_guessed() {
    let fleet = Fleet::new();
    let config = [b"destination: z\xfcrich\n", clean_config(&fleet, &Key::generate()).as_bytes()].concat();
    send_with(&fleet, config).run().exits(2).says("typed.conf:1: a character here is not UTF-8");
}

#[test]
fn a_pattern_that_can_match_nothing_is_warned_of() {
    let fleet = Fleet::new();
    let run = |mode, pattern| fleet.admin.command(&[mode, "-D", pattern]).run();
    for pattern in ["a.**.b", "**.web1", "net.*e*", "net.web**", "***"] {
        let warning = format!("the pattern `{pattern}` can match no destination");
        run("-s", pattern).exits(0).says(&warning);
        run("-r", pattern).exits(3).says(&warning).says("no peer in");
    }
    for pattern in ["**", "net.**", "*.w*1", "net.absent"] {
        assert_eq!(run("-s", pattern).exits(0).stderr, "");
    }
}
