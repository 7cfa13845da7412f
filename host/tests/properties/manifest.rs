use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use proptest::collection::{btree_map, vec};
use proptest::option;
use proptest::prelude::*;
use proptest::sample::Index;
use remaphore::manifest::{Manifest, Module};
use serde_json::{Value, json};

use crate::Damage;
use crate::saving::Saving;

const SYNTAX: &[&str] =
    &["[", "]", "[[", "=", ".", ",", "#", "\"", "'", "\\", "\n", "{", "}", "(", "-", "9999999999999999999", "“"];

#[derive(Debug)]
struct Draft {
    name: String,
    verbs: Vec<String>,
    settings: BTreeMap<String, Value>,
    read: Vec<String>,
    port: u16,
    state: bool,
    has_command: bool,
    time_ms: u64,
    memory_kib: u64,
    concurrency: Option<usize>,
}

fn setting() -> impl Strategy<Value = Value> {
    let plain = prop_oneof![
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        r#"[a-z"'\\#=ü🙂\n\t ]{0,8}"#.prop_map(Value::from)
    ];
    plain.prop_recursive(2, 6, 3, |inner| vec(inner, 0..3).prop_map(Value::from))
}

prop_compose! {
    fn draft()(
        name in "[a-zA-Z0-9._-]{1,12}",
        verbs in vec("[a-zA-Z]{1,6}", 0..3),
        settings in btree_map("[a-zA-Z_]{1,5}", setting(), 0..3),
        read in vec("(/[a-zA-Z #]{1,5}){1,3}", 0..3),
        port in 1000..=u16::MAX,
        [state, has_command] in any::<[bool; 2]>(),
        time_ms in 1..100_000_u64,
        memory_kib in 64..=4_u64 << 20,
        concurrency in option::of(1..=128_usize),
    ) -> Draft {
        Draft { name, verbs, settings, read, port, state, has_command, time_ms, memory_kib, concurrency }
    }
}

impl Draft {
    /// One key or header a line. These values are spelled alike in JSON and in TOML.
    fn lines(&self, shouts: bool) -> Vec<String> {
        let case = |word: &str| if shouts { word.to_uppercase() } else { word.to_owned() };
        let pair = |key, value: Value| format!("{}\t= {value}", case(key));
        let mut lines = vec![
            pair("name", json!(self.name)),
            pair("module", json!("p.wasm")),
            pair("verbs", json!(self.verbs)),
            case("[settings]"),
        ];
        lines.extend(self.settings.iter().map(|(key, value)| format!("{key} = {value}")));
        lines.extend([
            case("[grants]"),
            pair("read", json!(self.read)),
            pair("http", json!([format!("https://example.com:{}", self.port)])),
            pair("state", json!(self.state)),
        ]);
        if self.has_command {
            lines.push(format!("[{}.restart]", case("grants.commands")));
            lines.extend([
                pair("argv", json!(["/bin/restart", "--unit={unit}"])),
                format!("{}.unit = 'a|b+'", case("args")),
            ]);
        }
        lines.extend([
            case("[limits]"),
            pair("time", json!(format!("{}ms", self.time_ms))),
            pair("memory", json!(format!("{}KiB", self.memory_kib))),
        ]);
        lines.extend(self.concurrency.map(|count| pair("concurrency", json!(count))));
        lines
    }
}

fn read(bytes: &[u8]) -> Result<Manifest, String> {
    Manifest::parse(Path::new("/policies/p.toml"), bytes).map_err(|error| format!("{error:#}"))
}

proptest! {
    #![proptest_config(crate::seeded(512))]

    #[test]
    fn a_manifest_means_the_same_however_it_is_typed_and_saved(draft in draft(), shouts in any::<bool>(), saving in Saving::any()) {
        let text: String = draft.lines(shouts).iter().map(|line| format!("  {line} # caf¤\n")).collect();
        let Manifest { name, module, verbs, settings, grants, limits, .. } = read(&saving.save(&text)).map_err(TestCaseError::fail)?;
        prop_assert_eq!((&name.0, name.1.line), (&draft.name, Some(1)));
        prop_assert!(matches!(module.0, Module::File(path) if path == Path::new("/policies/p.wasm")));
        prop_assert_eq!(verbs.unwrap().0, draft.verbs.iter().map(|verb| verb.to_lowercase()).collect::<Vec<_>>());
        prop_assert_eq!(serde_json::from_str::<Value>(&settings.0).unwrap(), json!(draft.settings));
        let folders: Vec<_> = grants.folders.iter().map(|(folder, _)| (folder.path.to_str().unwrap(), folder.writable)).collect();
        prop_assert_eq!(folders, draft.read.iter().map(|path| (path.as_str(), false)).collect::<Vec<_>>());
        prop_assert_eq!(grants.http.iter().map(ToString::to_string).collect::<Vec<_>>(), [format!("https://example.com:{}", draft.port)]);
        prop_assert_eq!((grants.state, grants.commands.contains_key("restart")), (draft.state, draft.has_command));
        prop_assert!(grants.env.is_empty() && grants.send.is_none());
        prop_assert_eq!((limits.time.0, limits.memory.0), (Duration::from_millis(draft.time_ms), draft.memory_kib << 10));
        prop_assert_eq!(limits.concurrency, draft.concurrency.unwrap_or(if draft.state || draft.has_command { 1 } else { 16 }));
    }

    #[test]
    fn a_damaged_manifest_is_read_or_refused_by_place(draft in draft(), damage in Damage::with(SYNTAX)) {
        if let Err(error) = read(&damage.apply(draft.lines(false).join("\n").as_bytes())) {
            let line = error.strip_prefix("/policies/p.toml:").and_then(|rest| rest.split(':').next()?.parse::<usize>().ok());
            prop_assert!(line.is_some() || error.starts_with("/policies/p.toml: no `module`"), "{}", error);
        }
    }

    #[test]
    fn an_unknown_key_is_refused_by_line_except_in_the_settings(draft in draft(), place in any::<Index>()) {
        let mut lines = draft.lines(false);
        let at = place.index(lines.len() + 1);
        let is_setting = lines[..at].iter().rfind(|line| line.starts_with('[')).is_some_and(|header| header == "[settings]");
        lines.insert(at, "network = true".into());
        match read(lines.join("\n").as_bytes()) {
            Ok(_) => prop_assert!(is_setting),
            Err(error) => prop_assert!(!is_setting && error.contains(&format!("p.toml:{}: unknown key `network`", at + 1)), "{}", error),
        }
    }
}

#[test]
fn each_grant_that_changes_things_makes_a_policy_take_one_message_at_a_time() {
    let concurrency = |grant: &str| {
        let text = format!("module = 'builtin:echo'\ngrants.{grant}");
        Manifest::parse(Path::new("m.toml"), text.as_bytes()).unwrap().limits.concurrency
    };
    let grants = ["write = ['/a']", "state = true", "send = ['a']", "commands.a.argv = ['/a']", "read = ['/a']"];
    assert_eq!(grants.map(concurrency), [1, 1, 1, 1, 16]);
}
