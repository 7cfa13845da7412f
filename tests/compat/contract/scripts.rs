//! How a script is run.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use harness::{Message, now_ns};

use super::{fleet, listen, ran_until, start_listener};

#[test]
fn a_script_gets_its_arguments_with_no_shell_in_between_and_an_empty_stdin() {
    let fleet = fleet(1);
    let script = fleet.script(r#"printf '<%s>' "$@" "$(cat)""#);
    let _listener =
        start_listener(&fleet, fleet.node().command(&[&script, "-o", "two words", ""]).stdin("not for the script"));
    let hostile = b"$(touch made) `id`; * \xff";
    let asked = fleet.admin.asking(&["-v", "go"]).arg(OsStr::from_bytes(hostile)).run().exits(0);
    assert_eq!(asked.stdout, [&b"net.web1,0,<-o><two words><><go><"[..], hostile, b"><>\n"].concat());
    assert_eq!(fleet.ask(&[]).exits(0).out(), "net.web1,0,<-o><two words><><ping><><>\n");
    assert!(!fleet.has("made"));
}

#[test]
fn a_script_gets_the_six_variables_and_no_others() {
    let fleet = fleet(1);
    let script = fleet.script(r"tr '\0' '\n' < /proc/$$/environ | sort");
    for (flags, pattern, matched) in [(&[][..], "net.*", "REMAPHORE_DESTMATCH=net.web1\n"), (&["-d"], "elsewhere", "")]
    {
        let _listener = listen(&fleet, &[flags, &[&script]].concat());
        let time_ns = now_ns();
        let request = Message::new("go").to(pattern).at(time_ns).id([0xab, 1]).payload("a=b c").asking();
        let expected = format!(
            "0,{matched}REMAPHORE_MSG=a=b c\nREMAPHORE_SENDER={}\nREMAPHORE_TIME={}\nREMAPHORE_UUID=ab01\nREMAPHORE_VERB=go\n",
            fleet.admin.key.public,
            time_ns / 1_000_000_000
        );
        assert_eq!(fleet.tap().request(&request.sign(&fleet.admin.key)).text(), expected);
    }
}

#[test]
fn a_bare_name_is_found_on_the_listeners_path() {
    let fleet = fleet(1);
    std::fs::rename(fleet.script("echo found"), format!("{}/init", fleet.mkdir("bin"))).unwrap();
    let _listener = start_listener(&fleet, fleet.node().command(&["init"]).env("PATH", fleet.path("bin")));
    assert_eq!(fleet.ask(&[]).exits(0).out(), "net.web1,0,found\n");
}

#[test]
fn scripts_run_one_at_a_time_in_order_of_arrival() {
    let fleet = fleet(1);
    let _listener = listen(&fleet, &[&fleet.script("echo \"$2\" >> ran; sleep 0.02; echo \"/$2\" >> ran")]);
    let tap = fleet.tap();
    (0..10).for_each(|number| tap.queue("remaphore.all", fleet.signed(number.to_string())));
    tap.flush();
    let expected: Vec<_> = (0..10).flat_map(|number| [format!("{number}"), format!("/{number}")]).collect();
    assert_eq!(ran_until(&fleet, "/9"), expected);
}

#[test]
fn a_scripts_status_and_output_are_not_the_listeners() {
    let fleet = fleet(1);
    let script = fleet.script("echo printed; echo complained >&2; exit 7");
    let listener = listen(&fleet, &["-o", &script]);
    fleet.send(&[]);
    assert_eq!(listener.wait().exits(0).never_shows("complained").out(), "");
    let listener = listen(&fleet, &["-o", &script]);
    fleet.ask(&[]).exits(0).prints("net.web1,7,printed\ncomplained\n");
    listener.wait().exits(0);
}
