//! What only JavaScript and TypeScript have: their libraries, and the slips of their authors.

use std::os::unix::fs::symlink;
use std::path::Path;

use harness::http::{HttpServer, Request, response};
use harness::{Fleet, Folder, Message, Process, Run, paths, wait_until};

use super::examples::Example;
use super::{passes, policy};

pub fn lint(folder: &Path) {
    let is_typescript = folder.join("policy.ts").exists();
    let (source, config) = if is_typescript { ("policy.ts", "tsconfig.json") } else { ("policy.js", "jsconfig.json") };
    passes(folder, "oxlint", &format!("--deny-warnings {source}"));
    passes(folder, "tsc", &format!("--project {config}"));
}

#[test]
fn the_sdk_passes_its_linter_and_a_new_project_has_its_types() {
    // tsc checks the SDK's source in the conformance project `ts`, which has the generated types.
    passes(&paths::root(), "oxlint", "--deny-warnings guest-sdk/js");
    let folder = Folder::new();
    for language in ["js", "ts"] {
        policy(folder.dir(), &["new", "--lang", language, language]).exits(0);
        lint(&folder.dir().join(language));
    }
}

#[test]
fn a_build_that_fails_names_the_place_and_the_cause() {
    let folder = Folder::new();
    folder.write("node_modules/spawner/index.js", "module.exports = require('child_process').execSync;");
    let handle = "export const handle = () => {};";
    for (source, code, cause) in [
        ("policy.js", "import 'node:child_process';", "policy.js:2: there is no module \"node:child_process\": use"),
        ("policy.ts", "import pad from 'pad'; pad();", "policy.ts:2: there is no module \"pad\": if it is a package"),
        (
            "policy.js",
            "import 'spawner';",
            "policy.js:2: there is no module \"child_process\", which \"spawner\" needs",
        ),
        ("policy.js", "import { stat } from 'remaphore'; stat();", "is not exported by \"remaphore\""),
        (
            "policy.js",
            "import fs from 'fs'; export const matches = () => fs.readFile();",
            "policy.js:2: node:fs has no `readFile`",
        ),
        ("policy.ts", "function (", "policy.ts:2:"),
        ("policy.ts", "function matches() { return false; }", "policy.ts:2: `matches` is not exported"),
        ("policy.js", "export const match = () => false;", "policy.js exports `match`, which would never run"),
        ("policy.js", "import { settings } from 'remaphore'; settings();", "policy.js:2: `settings` cannot be used at"),
        ("policy.ts", "export const home = process.env.HOME;", "policy.ts:2: `process.env` cannot be used at the top"),
        ("policy.js", "", "policy.js must export a function `handle`"),
    ] {
        let path = folder.write(source, if code.is_empty() { String::new() } else { format!("{handle}\n{code}\n") });
        let build = policy(folder.dir(), &["build", "--output", "policy.wasm"]).exits(2).says(cause);
        for inner in ["UNRESOLVED_IMPORT", "node:internal", "../policy", "Getter", "wizer"] {
            assert!(!build.stderr.contains(inner), "{code}: {}", build.stderr);
        }
        std::fs::remove_file(path).unwrap();
    }
}

/// tests/guests/js-slips on a listener.
struct Slips {
    fleet: Fleet,
    listener: Process,
    webs: [HttpServer; 2],
}

/// `/STATUS/URL` redirects, `/loop` does so for ever, and any other path tells what the request held.
fn answer(request: &Request) -> Vec<u8> {
    if let Some((status, to)) = request.path[1..].split_once('/') {
        return response(status.parse().unwrap(), &[&format!("location: {to}")], "moved");
    }
    let headers = ["authorization", "content-type", "user-agent"].map(|name| request.header(name).unwrap_or("-"));
    match request.path.as_str() {
        "/loop" => response(302, &["location: /loop"], ""),
        _ => response(
            200,
            &[],
            format!("{} {} {}", request.method, headers.join(" "), String::from_utf8_lossy(&request.body)),
        ),
    }
}

impl Slips {
    fn start() -> Self {
        let fleet = Fleet::new();
        Run::new("cp").arg("-R").arg(paths::root().join("tests/guests/js-slips")).arg(fleet.dir()).run().exits(0);
        let library = "try { require('optional'); } catch {}\nconst debug = process.env.DEBUG, name = Math.random();\n\
                       module.exports = (callback) => callback(debug);";
        let webs = [(); 2].map(|()| HttpServer::serve(answer));
        let (ours, origins) = (fleet.mkdir("ours"), webs.each_ref().map(HttpServer::origin));
        let grants = format!("state = true\nenv = ['REGION']\nwrite = ['{ours}']\nhttp = {origins:?}");
        for (path, text) in [
            ("policy.toml", format!("module = 'slips.wasm'\nlimits.time = '60s'\n[grants]\n{grants}").as_str()),
            ("cases.toml", "[[case]]\npayload = 'shared.word'\noutput = 'old'"),
            ("../shared.json", r#"{"word": "old"}"#),
            ("package.json", r#"{"type": "module"}"#),
            ("node_modules/library/package.json", r#"{"main": "main.js"}"#),
            ("node_modules/library/main.js", library),
            ("own/index.js", "export { default } from 'remaphore';"),
            ("own/node_modules/remaphore/index.js", "export default 'a package of its own';"),
        ] {
            fleet.write(&format!("js-slips/{path}"), text);
        }
        policy(fleet.path("js-slips"), &["build"])
            .exits(0)
            .never_shows("UNRESOLVED_IMPORT")
            .never_shows("arning")
            .never_shows("Successfully");
        policy(fleet.path("js-slips"), &["test"]).exits(0).prints("1 passed");
        let listener = fleet.node().command(&["--policy", "js-slips/policy.toml"]).env("REGION", "north").ready();
        Self { fleet, listener, webs }
    }

    fn reply(&self, verb: &str, code: &str) -> String {
        self.fleet.tap().request(&Message::new(verb).payload(code).asking().sign(&self.fleet.admin.key)).text()
    }

    #[track_caller]
    fn fails(&self, verb: &str, code: &str, cause: &str) {
        let reply = self.reply(verb, code);
        let is_right = reply.starts_with("-1,") && reply.contains(cause) && !reply.contains("hunter2");
        assert!(is_right, "{code} should fail with {cause:?}: {reply}");
    }

    fn place(&self, comment: &str) -> String {
        let line = self.fleet.read("js-slips/policy.js").lines().position(|line| line.ends_with(comment));
        format!("policy.js:{}", line.unwrap() + 1)
    }
}

#[test]
fn slips_and_libraries() {
    let slips = Slips::start();
    what_is_unambiguous_is_converted(&slips);
    what_is_wrong_is_named(&slips);
    errors_have_the_authors_lines(&slips);
    files_behave_as_in_node(&slips);
    fetch_follows_redirects(&slips);

    for code in ["`${Math.random()}`", "crypto.randomUUID()"] {
        let replies = [(); 2].map(|()| slips.reply("handle", code));
        assert!(replies[0] != replies[1] && replies.iter().all(|reply| reply.starts_with("0,")), "{replies:?}");
    }

    for input in ["shared.json", "js-slips/node_modules/library/main.js"] {
        let before = slips.fleet.read(input);
        slips.fleet.write(input, format!("{before}\n"));
        let name = input.rsplit('/').next().unwrap();
        policy(slips.fleet.path("js-slips"), &["test"]).exits(2).says(&format!("{name} has changed"));
        slips.fleet.write(input, before);
    }
}

fn what_is_unambiguous_is_converted(slips: &Slips) {
    for (code, reply) in [
        ("{ status: 0, output: 'all well' }", "0,all well"),
        ("{ status: 3n, output: [104, 105] }", "3,hi"),
        ("{ status: 3 }", "3,"),
        ("{ tag: 'ok', val: { status: 1, output: Uint8Array.of(0, 104, 105).subarray(1) } }", "1,hi"),
        ("(raw.state.set('n', '1', 60000), raw.state.get('n'))", "0,1"),
        ("sdk.state.update('n', (old) => `${Number(old) + 1}`) + sdk.state.getBytes('n')", "0,250"),
        ("`${sdk.state.getBytes('n') instanceof Uint8Array} ${sdk.state.keys()}`", "0,true n"),
        ("{ get output() { try { raw.commands.run('x', []) } catch (e) { return e.payload.tag } } }", "0,denied"),
        ("(async () => sdk.commands.run('x'))().catch((e) => e instanceof sdk.HostError && e.code)", "0,denied"),
        ("JSON.stringify({ ...env })", r#"0,{"REGION":"north"}"#),
        (
            "[own, join('a', '../b'), library(String), letter.test('å')].join()",
            "0,a package of its own,b,undefined,true",
        ),
    ] {
        assert_eq!(slips.reply("handle", code), reply, "{code}");
    }
    assert_eq!(slips.reply("matches", "{ tag: 'refuse', val: 'no' }"), "-2,no");
}

fn what_is_wrong_is_named(slips: &Slips) {
    for (code, cause) in [
        ("{ status: 256, output: '' }", "the reply's status must be a whole number from 0 to 255, not 256"),
        ("{ status: -1, output: '' }", "the reply's status must be"),
        ("{ status: 0.5, output: '' }", "the reply's status must be"),
        ("{ status: undefined, output: '' }", "the reply's status must be"),
        ("{ status: 0, output: { a: 'hunter2' } }", "the reply's output must be text or bytes, not this Object"),
        ("new Headers({ key: 'hunter2\\nx' })", "Invalid header value"),
        ("fetch('a.test/?hunter2')", "Invalid URL"),
        ("fetch('localhost:1/?hunter2')", "the URL must begin with http://"),
        ("{ status: 0, output: [256] }", "the reply's output must be"),
        ("{ status: 0, body: 'lost' }", "policy.js, in handle: TypeError: the result must be text, bytes or"),
        ("new Response('lost')", "the result must be"),
        ("undefined", "the result must be"),
        ("{ tag: 'err', val: 'told to' }", "told to"),
        ("raw.state.set('n', 1)", "state.set: value must be text or bytes, not 1"),
        ("raw.state.set('n', '', -1n)", "state.set: ttlMs must be"),
        ("raw.state.delete()", "state.delete: key must be text, not undefined"),
        ("raw.log.write('warning', '')", "log: level must be"),
        ("raw.messages.send('**', 'x', 'forgot the id')", "messages.send: payload must be"),
        ("sdk.commands.run('x', { unit: null })", "commands.run: the slot unit must be text"),
        ("sdk.commands.run('x', ['nginx'])", "commands.run: slots must be"),
        ("sdk.state.set('n', '', { ttl: 5 })", "state.set: options must be { ttlMs }"),
        ("sdk.state.update('n', () => {})", "state.update: the new value must be"),
        ("(sdk.state.set('raw', [255]), sdk.state.get('raw'))", "the value of the key raw is not UTF-8"),
        ("fs.readFileSync('/ungranted')", "EACCES: permission denied: no grant covers the path, open '/ungranted'"),
    ] {
        slips.fails("handle", code, cause);
    }
    for code in ["undefined", "'accept'", "1", "{}", "Promise.resolve(null)"] {
        slips.fails("matches", code, "in matches: TypeError: the result must be true, false or { refuse: reason }");
    }
    slips.fails("matches", "{ refuse: undefined }", "the reason of a refusal must be text");
}

fn errors_have_the_authors_lines(slips: &Slips) {
    let (crash, run) = (slips.place("CRASH"), slips.place("RUN"));
    for code in ["library(crash)", "Promise.resolve().then(crash)", "new Promise(() => setTimeout(crash, 1))"] {
        slips.fails("handle", code, &format!("{crash}: RangeError: boom"));
    }
    slips.listener.wait_log("node_modules/library/main.js:3");
    slips.fails("handle", "new Response('<').json()", &format!("{run}: SyntaxError"));
    slips.fails("handle", "library(null)", &format!("{run}: TypeError"));
    slips.fails("handle", "Promise.reject(new Error('outer', { cause: 'inner' }))", "outer: inner");
    assert_eq!(slips.reply("handle", "new Error().stack.split('\\n')[0]"), format!("0,run@{run}"));
    assert_eq!(slips.reply("handle", "(console.log(new Error('shown')), '')"), "0,");
    slips.listener.wait_log("Error: shown");
    assert!(!slips.listener.log().contains("entry.js"), "{}", slips.listener.log());
}

fn fetch_follows_redirects(slips: &Slips) {
    let [web, other] = slips.webs.each_ref().map(HttpServer::origin);
    let post = "{ method: 'POST', body: 'b', headers: { authorization: 'a', 'content-type': 't' } }";
    for (arguments, reply) in [
        (format!("'{web}/', {post}"), "false POST a t remaphore b"),
        (format!("'{web}/302//', {post}"), "true GET a - remaphore "),
        (format!("'{web}/303//', {{ method: 'PUT', body: new Blob(['b']).stream() }}"), "true GET - - remaphore "),
        (format!("new Request('{web}/307//', {post})"), "true POST a t remaphore b"),
        (format!("'{web}/308/{other}', {post}"), "true POST - t remaphore b"),
        (format!("new Request('{web}/302//', {{ redirect: 'manual' }}).clone()"), "false moved"),
    ] {
        let code = format!("fetch({arguments}).then(async (it) => `${{it.redirected}} ${{await it.text()}}`)");
        assert_eq!(slips.reply("handle", &code), format!("0,{reply}"), "{code}");
    }
    let ungranted = HttpServer::serve(answer);
    for (arguments, cause) in [
        (format!("'{web}/302//', {{ redirect: 'error' }}"), "`redirect` is \"error\""),
        (format!("'{web}/loop'"), "redirects more than 20 times"),
        (format!("'{web}/302/data:,x'"), "a URL that is not HTTP"),
        (format!("'{web}/302/{}'", ungranted.origin()), &format!("{} is denied", ungranted.origin())),
    ] {
        slips.fails("handle", &format!("fetch({arguments})"), cause);
    }
}

fn files_behave_as_in_node(slips: &Slips) {
    let [ours, nodes] = [slips.fleet.path("ours"), slips.fleet.mkdir("nodes")];
    for folder in [&ours, &nodes] {
        symlink("x", format!("{folder}/link")).unwrap();
    }
    let script =
        format!("import fs from 'fs'; import {{ files }} from './files.js'; console.log(await files(fs, '{nodes}'))");
    let node = Run::new("node").dir(slips.fleet.path("js-slips")).args(&["--input-type=module", "--eval", &script]);
    let expected = node.run().exits(0).prints("ENOENT").out();
    assert_eq!(slips.reply("handle", &format!("files(fs, '{ours}')")), format!("0,{}", expected.trim_end()));
}

#[test]
fn deploy_gate_in_typescript_keeps_a_lock_until_it_expires() {
    let example = Example::build("deploy-gate", "ts");
    let ask = |verb, service| example.fleet.ask(&["-v", verb, service]).exits(0).out();
    let listener = example.listen(&[]);
    assert_eq!(ask("lock", "api"), "net.web1,0,locked api\n");
    assert!(ask("locks", "").contains("api is locked by ops.admin\nweb is free"));
    drop(listener);

    let _listener = example.listen(&[("minutes = 30", "minutes = 0.001")]);
    assert_eq!(ask("lock", "api"), "net.web1,0,locked api\n");
    wait_until("the lock to expire", || ask("locks", "").contains("api is free"));
    example.rejects(("minutes = 30", "minutes = '30'"), "minutes must be a number above 0");
}
