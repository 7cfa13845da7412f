//! `builtin:run`, with real commands.

use harness::Fleet;

use super::{PolicyBuild, assert_reply, reply};

on_both_builds!(runs_only_what_the_manifest_allows);

fn runs_only_what_the_manifest_allows(build: PolicyBuild) {
    let fleet = Fleet::new();
    let scale = fleet.script("echo \"$1\" >> ran; printf '[%s]' \"$@\"; exit 7");
    let manifest = format!(
        "[settings.verbs]
        scale = {{ command = 'resize', slots = ['service', 'count'] }}
        crash = {{}}
        forgotten = {{}}
        [grants.commands]
        resize = {{ argv = ['{scale}', '{{service}}', '{{count}}'], args = {{ service = 'web|db', count = '[^a-z]+' }} }}
        crash = {{ argv = ['/bin/sh', '-c', 'kill -9 $$'] }}"
    );
    let _listener = build.listen(&fleet, "run", &manifest);

    assert_eq!(reply(&fleet, "scale", "web  $((1+1));*"), "7,[web][$((1+1));*]");
    assert_eq!(reply(&fleet, "scale", "db"), "-2,scale takes 2 words (service count), and got 1 word");
    assert_reply(&reply(&fleet, "scale", "db 1 2"), "-2", "got 3 words");
    assert_reply(&reply(&fleet, "scale", "webby 1"), "-2", "denied the value \"webby\" for `service`");
    assert_reply(&reply(&fleet, "crash", ""), "-1", "a signal ended the command crash");
    assert_reply(&reply(&fleet, "forgotten", ""), "-2", "denied the command `forgotten`");
    assert_eq!(reply(&fleet, "resize", "db 1"), "0,script");
    assert_eq!(fleet.read("ran"), "web\n");
}

on_both_builds!(a_wrong_value_or_command_is_refused_and_nothing_runs, the_last_slot_may_take_the_rest);

fn a_wrong_value_or_command_is_refused_and_nothing_runs(build: PolicyBuild) {
    let fleet = Fleet::new();
    let command = format!("{{ argv = ['{}', 'x', '{{unit}}'], args.unit = 'nginx' }}", fleet.recorder());
    let settings =
        "settings.verbs = { restart.slots = ['unit'], typo.command = 'restat', slot = { command = 'restart' } }";
    let manifest = build.manifest(&fleet, "run", &format!("{settings}\ngrants.commands.restart = {command}"));
    let wait = fleet.listen(&["-o", "--policy", &manifest]);
    assert_eq!(
        reply(&fleet, "restart", "sshd"),
        "-2,denied the value \"sshd\" for `unit` of the command `restart`; nothing ran"
    );
    assert_eq!(reply(&fleet, "typo", ""), "-2,denied the command `restat`; nothing ran");
    assert_reply(&reply(&fleet, "slot", ""), "-2", "give each of its slots once, and no other: [unit]; nothing ran");
    assert_eq!(reply(&fleet, "restart", "nginx"), "0,");
    wait.wait().exits(0);
    assert_eq!(fleet.ran(), ["nginx"]);
}

fn the_last_slot_may_take_the_rest(build: PolicyBuild) {
    let fleet = Fleet::new();
    let command = "{ argv = ['/usr/bin/printf', '[%s]', '{to}', '{text}'], args = { to = '\\w+', text = '[a-z ]+' } }";
    let _listener = build.listen(
        &fleet,
        "run",
        &format!("settings.verbs.say = {{ slots = ['to', 'text'], rest = true }}\ngrants.commands.say = {command}"),
    );
    assert_eq!(reply(&fleet, "say", "all back  soon "), "0,[all][back  soon]");
    assert_reply(&reply(&fleet, "say", "all back; soon"), "-2", "denied the value \"back; soon\" for `text`");
}
