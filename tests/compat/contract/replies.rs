//! Which replies `-r` waits for, and how it prints them.

use harness::{Key, Message, reply_subject, takes_seconds};

use super::{fleet, listen, start_listener};

#[test]
fn a_reply_is_trimmed_and_one_of_several_lines_is_fenced() {
    let fleet = fleet(3);
    let script = fleet.script(r#"printf "$2""#);
    let _listeners: Vec<_> = fleet.nodes.iter().map(|node| start_listener(&fleet, node.command(&[&script]))).collect();
    assert_eq!(fleet.ask(&["-D", "net.web2", " a,b \\t\\r\\n\u{a0}\\n"]).exits(0).out(), "net.web2,0, a,b\n");
    let tags = [(); 2].map(|()| {
        let out = fleet.ask(&["one\\n\\ntwo\\n"]).exits(0).out();
        let tag = out["--> ".len()..][..32].to_owned();
        assert!(hex::decode(&tag).is_ok());
        let mut blocks: Vec<_> = out.split_inclusive(&format!("--< {tag}\n")).collect();
        blocks.sort_unstable();
        assert_eq!(blocks, [1, 2, 3].map(|node| format!("--> {tag}\nnet.web{node},0,one\n\ntwo\n--< {tag}\n")));
        tag
    });
    assert_ne!(tags[0], tags[1]);
}

#[test]
fn a_request_waits_for_one_reply_for_each_matching_line_and_prints_any_peers() {
    let mut fleet = fleet(1);
    let (node, unasked) = (fleet.node().key.clone(), Key::generate());
    fleet.admin.edit(|config| config.peer("net.twin", &node, "").peer("elsewhere", &unasked, ""));
    let tap = fleet.tap();
    tap.subscribe("remaphore.blue");
    let sender = fleet.admin.asking(&["-S", "blue", "-D", "net.*"]).spawn();
    let subject = reply_subject(&tap.next().bytes);
    for bytes in [
        b"garbage".to_vec(),
        Message::reply("0,stranger").sign(&Key::generate()),
        Message::reply("0,stale").at(1).sign(&node),
        [Message::reply("0,changed").sign(&node), b"!".into()].concat(),
        Message::reply("0,unasked").sign(&unasked),
        Message::reply("1,first").sign(&node),
        Message::reply("\n anything ").sign(&node),
        Message::reply("0,too late").sign(&node),
    ] {
        tap.publish(&subject, bytes);
    }
    assert_eq!(sender.wait().exits(0).out(), "elsewhere,0,unasked\nnet.web1,1,first\nnet.web1,anything\n");
}

#[test]
fn one_reply_of_two_is_exit_0_once_dash_t_ends() {
    let fleet = fleet(2);
    let _listener = listen(&fleet, &[]);
    assert_eq!(takes_seconds(5, || fleet.ask(&["-t", "5s"])).exits(0).out(), "net.web1,NO_DATA\n");
}

#[test]
fn the_default_identity_signs_a_reply_whatever_its_verbs_and_the_subject() {
    let mut fleet = fleet(1);
    let signer = Key::generate();
    fleet.nodes[0].edit(|config| config.identity(&signer, "").set("default_identity", &signer.public));
    fleet.admin.edit(|config| config.remove_peer("net.web1").peer("net.web1", &signer, ""));
    let _listener = listen(&fleet, &["-S", "blue"]);
    assert_eq!(fleet.ask(&["-S", "blue"]).exits(0).out(), "net.web1,NO_DATA\n");
}
