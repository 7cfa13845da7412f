//! Logins in a URL, rotated credentials, and the permissions that docs/servers.md recommends.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use harness::{Fleet, Server, Tap, now_ns, paths, wait_until};
use serde_json::json;

use crate::operator::{Operator, jwt};

#[test]
fn a_password_or_token_in_the_url_works_and_is_never_shown() {
    for (rule, login) in
        [("user: alice, password: \"hunter2/@#\"", "alice:hunter2%2F%40%23"), ("token: hunter2", "hunter2")]
    {
        let mut fleet = Fleet::on(vec![Server::builder().config(&format!("authorization {{ {rule} }}")).start()], 1);
        let address = fleet.servers[0].address();
        fleet.edit_all(|config| config.set("server", &format!("nats://{login}@{address}")));
        let listener = fleet.listen(&[]);
        fleet.servers[0].kill();
        listener.wait_log("cannot connect");
        fleet.admin.command(&["-s", "-t", "300ms"]).run().exits(3).says(&address).never_shows("hunter2");
        fleet.servers[0].restart();
        listener.wait_log("connected again");
        fleet.ask(&[]).exits(0).never_shows("hunter2");
        listener.stop().never_shows("hunter2");
        for command in ["doctor", "check"] {
            fleet.ctl(&[command]).exits(0).never_shows("hunter2");
        }
        fleet.admin.edit(|config| config.set("server", &format!("{login}x@{address}")));
        fleet.ask(&[]).exits(3).says("rejected our credentials").never_shows("hunter2");
        fleet.admin.ctl(&["doctor"]).run().exits(3).prints("rejected our credentials").never_shows("hunter2");
    }
}

#[test]
fn each_server_gets_its_own_login() {
    let servers =
        ["one", "two"].map(|token| Server::builder().config(&format!("authorization {{ token: {token} }}")).start());
    let list = format!("one@{}, two@{}", servers[0].address(), servers[1].address());
    let mut fleet = Fleet::on(servers.into(), 1);
    fleet.admin.edit(|config| config.set("server", &list));
    for down in [0, 1] {
        fleet.servers[down].kill();
        fleet.send(&[]);
        fleet.servers[down].restart();
    }
}

#[test]
fn rotated_credentials_are_read_again_on_reconnect() {
    let [old, new] = [(); 2].map(|()| Operator::new());
    let mut fleet = Fleet::on(vec![Server::builder().config(&old.server_config()).start()], 1);
    let path = fleet.write("user.creds", old.user(json!({})));
    fleet.edit_all(|config| config.set("credentials", &path));
    let listener = fleet.listen(&[]);
    fleet.servers[0].configure(&new.server_config());
    fleet.servers[0].restart();
    listener.wait_log("rejected our credentials");
    fleet.write("user.creds", "half-written");
    listener.wait_log("holds no user JWT");
    fleet.write("user.creds", new.user(json!({})));
    listener.wait_log("connected again");
    assert_eq!(fleet.ask(&[]).exits(0).out(), "net.web1,NO_DATA\n");
}

/// The block of server config below this heading, with `pw` for every password.
fn documented_permissions(heading: &str) -> String {
    let page = std::fs::read_to_string(paths::root().join("docs/servers.md")).unwrap();
    let rules = page.split_once(heading).unwrap().1.split_once("```conf\n").unwrap().1.split("```").next().unwrap();
    let variables = rules.split(['$', ',']).filter(|word| word.ends_with("_PASSWORD"));
    variables.map(|name| format!("{name}: pw\n")).collect::<String>() + rules
}

#[test]
fn the_documented_permissions_allow_each_role_and_no_more() {
    let config = documented_permissions("### Without a managed fleet");
    for server in [Server::builder(), Server::builder().oldest()] {
        let mut fleet = Fleet::on(vec![server.config(&config).start()], 2);
        let address = fleet.servers[0].address();
        let url = |user| format!("nats://{user}:pw@{address}");
        fleet.nodes[0].edit(|config| config.set("server", &url("node")));
        fleet.nodes[1].edit(|config| config.set("server", &url("waiter")));
        let (listener, wait) = (fleet.listen(&[]), fleet.nodes[1].listen(&["-u", "done"]));
        for (user, able) in [
            ("node", "listen, answer requests"),
            ("waiter", "listen"),
            ("sender", "send (-s)"),
            ("admin", "send (-s), ask (-r)"),
        ] {
            fleet.admin.edit(|config| config.set("server", &url(user)));
            fleet.admin.ctl(&["doctor"]).run().exits(0).prints(&format!("this node can {able}\n"));
        }
        fleet.ask(&["-D", "net.web1", "--batch", "1"]).exits(0).prints("net.web1,NO_DATA");
        fleet.admin.command(&["-o"]).run().exits(3).says("Permissions Violation");
        fleet.node().command(&["-s"]).run().exits(3).says("Permissions Violation");
        fleet.admin.edit(|config| config.set("server", &url("sender")));
        fleet.send(&["-u", "done"]);
        wait.wait().exits(0);
        listener.stop().never_shows("WARN");
        fleet.admin.ctl(&["doctor", "-S", "blue"]).run().exits(3).prints("neither listen nor send");
    }
}

#[test]
fn the_documented_permissions_run_a_managed_fleet() {
    let rules = documented_permissions("### With a managed fleet");
    for server in [Server::builder(), Server::builder().oldest()] {
        let folder = harness::Folder::new();
        let jetstream = format!("jetstream {{ store_dir: {:?} }}", folder.path("store"));
        let server = server.config(&rules).config(&jetstream).start();
        let url = |user: &str| format!("nats://{user}:pw@{}", server.address());
        let on = |host: &str, run: harness::Run, line: &str| {
            let run = run.args(&["-c", &format!("{host}.conf")]).args(&Vec::from_iter(line.split(' ')));
            run.env("XDG_STATE_HOME", folder.path(host))
        };
        let ctl = |host, line: &str| on(host, folder.remaphorectl(&[]), line).run();
        let log_in = |host: &str, old: &str, new: &str| {
            let config = format!("{host}.conf");
            let text = folder.read(&config).replace(&url(old), &url(new));
            folder.write(&config, text.replace("allow_skew: 5s", "allow_skew: 10m"));
        };
        let found = format!("fleet init acme --server {} --destination alice", url("signer"));
        ctl("alice", &found).exits(3).says("under \"Permissions\"");
        ctl("storage", &format!("init --server {} --destination storage", url("storage"))).exits(0);
        ctl("storage", "storage init").exits(0);
        ctl("storage", "storage init --size 64MiB").exits(0);
        ctl("alice", &found).exits(0);
        let token = ctl("alice", "fleet invite --uses 2").exits(0).out();
        for (host, flags) in [("web1", ""), ("bob", " --no-listen")] {
            ctl(host, &format!("join {} --server {} --destination {host}{flags}", token.trim(), url("joiner")))
                .exits(0);
        }
        log_in("web1", "joiner", "node");
        log_in("bob", "joiner", "signer");
        let listener = on("web1", folder.remaphore(&[]), "--deployed").ready();

        // With two signers, so that a signature is stored too.
        ctl("alice", "fleet accept --all").exits(0);
        folder.write("echo.toml", "module = 'builtin:echo'");
        let text = folder.read("fleet.toml").replace("[\"alice\"]\nthreshold = 1", "['alice', 'bob']\nthreshold = 2");
        folder.write("fleet.toml", text + "[[deploy]]\npolicy = 'echo.toml'\nto = 'web1'\n");
        ctl("alice", "fleet apply").exits(1);
        ctl("bob", "fleet apply -t 2m").exits(0).prints("in force on 1 of 1");
        ctl("alice", "fleet status -t 1m").exits(0).prints("fleet/echo");
        ctl("alice", "fleet pull --dir copy").exits(0);

        log_in("alice", "signer", "asker");
        on("alice", folder.remaphore(&[]), "-r -t 1m hi").run().exits(0).prints("web1,0,hi").never_shows("WARN");
        listener.stop().never_shows("Violation");
        for host in ["alice", "web1"] {
            let doctor = ctl(host, "doctor").exits(0).prints("may read from the store's leader");
            doctor.prints("may not ask to join").prints("may not publish revisions");
        }
    }
}

#[test]
fn a_request_outlives_its_login_if_that_has_been_renewed() {
    for is_renewed in [true, false] {
        let operator = Operator::new();
        let mut fleet = Fleet::on(vec![Server::builder().config(&operator.server_config()).start()], 1);
        let (node, admin) = (fleet.write("node.creds", operator.user(json!({}))), fleet.path("admin.creds"));
        fleet.nodes[0].edit(|config| config.set("credentials", &node));
        fleet.admin.edit(|config| config.set("credentials", &admin));
        let _listener = fleet.listen(&[&fleet.recorder()]);
        fleet.write("admin.creds", operator.user_until(json!({}), now_ns() / 1_000_000_000 + 6));
        let asker = fleet.admin.asking(&["-t", if is_renewed { "100s" } else { "12s" }, "hold"]).spawn();
        fleet.wait_file("ran");
        if is_renewed {
            fleet.write("admin.creds", operator.user(json!({})));
            asker.wait_log("connected again");
            fleet.release();
            assert_eq!(asker.wait().exits(0).says("Authentication Expired").out(), "net.web1,0,\n");
        } else {
            asker.wait().exits(3).says("rejected our credentials").never_shows("silent");
        }
    }
}

#[test]
fn an_auth_callout_that_times_out_once_is_tried_again() {
    let issuer = nkeys::KeyPair::new_account();
    let callout = format!("auth_callout {{ issuer: {}, auth_users: [auth] }}", issuer.public_key());
    let rules = format!("authorization {{ timeout: 2, users: [{{ user: auth, password: pw }}], {callout} }}");
    let fleet = Fleet::on(vec![Server::builder().config(&rules).start()], 1);
    let service = Tap::log_in(&fleet.servers[0], json!({"user": "auth", "pass": "pw"}));
    service.subscribe("$SYS.REQ.USER.AUTH");
    for command in [fleet.admin.command(&["-s"]), fleet.admin.ctl(&["doctor"])] {
        let client = command.spawn();
        let _unanswered = service.next();
        wait_until("a second try", || !service.heard().is_empty() || !client.is_running());
        let asked = service.take().pop().expect("it did not try again");
        let claims = BASE64_URL_SAFE_NO_PAD.decode(asked.bytes.split(|&byte| byte == b'.').nth(1).unwrap()).unwrap();
        let request = &serde_json::from_slice::<serde_json::Value>(&claims).unwrap()["nats"];
        let key = request["user_nkey"].as_str().unwrap();
        let user =
            jwt(&issuer, key, json!({"aud": "$G", "nats": {"type": "user", "subs": -1, "data": -1, "payload": -1}}));
        let answer =
            json!({"aud": request["server_id"]["id"], "nats": {"type": "authorization_response", "jwt": user}});
        service.publish(&asked.reply_to.unwrap(), jwt(&issuer, key, answer));
        client.wait().exits(0);
    }
}
